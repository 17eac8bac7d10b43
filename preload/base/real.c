#include "preload/base/real.h"

#include <unistd.h>

/* From the linker. */
extern struct real_call __start_real_calls[] __attribute__((visibility("hidden")));
extern struct real_call __stop_real_calls[] __attribute__((visibility("hidden")));

void *real_resolve(struct real_call *call)
{
    int saved = errno;
    void *address = dlsym(RTLD_NEXT, call->name);

    /* A call that this libc lacks must not leave its error for the program to find. */
    if (!address)
        dlerror();
    call->address = address;
    errno = saved;
    return address;
}

void real_resolve_all(void)
{
    for (struct real_call *call = __start_real_calls; call != __stop_real_calls; call++)
        real_resolve(call);
}

long kernel_call(long number, long a, long b, long c, long d, long e, long f)
{
    return CAUGHT(REAL(syscall)(number, a, b, c, d, e, f));
}

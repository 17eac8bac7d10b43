#include "preload/base/real.h"

#include "preload/base/loaded.h"

#include <unistd.h>

/* From the linker. */
extern struct real_call __start_real_calls[] __attribute__((visibility("hidden")));
extern struct real_call __stop_real_calls[] __attribute__((visibility("hidden")));

static long missing(void)
{
    errno = ENOSYS;
    return -1;
}

void *real_resolve(struct real_call *call)
{
    int saved = errno;
    void *address = dlsym(RTLD_NEXT, call->name);

    if (!address) {
        dlerror(); /* or the program would find our error there */
        address = (void *)missing;
    }
    call->address = address;
    errno = saved;
    return address;
}

void real_resolve_all(void)
{
    for (struct real_call *call = __start_real_calls; call != __stop_real_calls; call++)
        if (!call->address)
            real_resolve(call);
}

/* dlsym allocates when it fails, and the program's malloc may not be ready. */
void real_resolve_in(const struct link_map *libc)
{
    for (struct real_call *call = __start_real_calls; call != __stop_real_calls; call++)
        call->address = libc ? loaded_function(libc, call->name) ?: (void *)missing : NULL;
}

#ifndef KERNEL_CALL_IS_IN_LINE
long kernel_call(long number, long a, long b, long c, long d, long e, long f)
{
    return CAUGHT(REAL(syscall)(number, a, b, c, d, e, f));
}
#endif

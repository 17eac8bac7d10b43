/*
 * Linked with the library and then with counting_wrapper.c, it checks who gets each call. It needs
 * no network, so it runs for other processors too.
 */
#include "loopback.h"

#include <dlfcn.h>
#include <gnu/lib-names.h>
#include <string.h>

extern int wrapper_calls;
extern void *wrapper_next_socket, *wrapper_next_listen;

static bool is_ours(const void *function)
{
    Dl_info owner;

    return dladdr(function, &owner) && strstr(owner.dli_fname, "libinspace.so");
}

int main(void)
{
    void *libc = dlopen(LIBC_SO, RTLD_NOW);
    __typeof__(&listen) found = dlsym(RTLD_DEFAULT, "listen");

    CHECK(is_ours(dlsym(libc, "read")) && is_ours(dlsym(libc, "__close")));
    CHECK(!is_ours(dlsym(libc, "open")));

    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(fd >= 0 && close(fd) == 0);
    CHECK(listen(fd, 1) < 0 && found(fd, 1) < 0 && errno == EBADF);
    CHECK(wrapper_calls == 3 && is_ours(wrapper_next_socket) && is_ours(wrapper_next_listen));
    return 0;
}

/* A wrapper that counts calls. It finds one function in its constructor, and one when called. */
#include <dlfcn.h>
#include <sys/socket.h>

#define EXPORT __attribute__((visibility("default")))

EXPORT int wrapper_calls;
EXPORT __typeof__(&socket) wrapper_next_socket;
EXPORT __typeof__(&listen) wrapper_next_listen;

__attribute__((constructor)) static void load(void)
{
    wrapper_next_socket = dlsym(RTLD_NEXT, "socket");
}

EXPORT int socket(int family, int type, int protocol)
{
    wrapper_calls++;
    return wrapper_next_socket(family, type, protocol);
}

EXPORT int listen(int fd, int backlog)
{
    wrapper_calls++;
    wrapper_next_listen = dlsym(RTLD_NEXT, "listen");
    return wrapper_next_listen(fd, backlog);
}

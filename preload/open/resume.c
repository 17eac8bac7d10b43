#include "preload/open/resume.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/config.h"

#include <string.h>
#include <sys/un.h>

/* Anyone could have taken the abstract name, and must be shown neither voucher nor listener. */
static int present(const struct resume_request *request, const struct sockaddr_un *address,
                   size_t name_size)
{
    int fd = (int)kernel(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    struct ucred peer;
    socklen_t size = sizeof peer;

    if (fd < 0)
        return -1;
    if (kernel(connect, fd, address, offsetof(struct sockaddr_un, sun_path) + name_size) == 0 &&
        kernel(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
        (peer.uid == 0 || peer.uid == request->voucher.daemon_user) &&
        kernel(sendto, fd, request, sizeof *request, MSG_NOSIGNAL, NULL, 0) > 0)
        return fd;
    kernel(close, fd);
    return -1;
}

int resume_connect(const struct voucher *voucher, uint64_t listener_cookie)
{
    const struct resume_request request = {listener_cookie, *voucher};
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t size = strlen(settings.socket) + strlen(RESUME_SUFFIX);
    int fd = -1;

    if (!voucher->name[0] || process_is_sandboxed())
        return -1;
    if (size < sizeof address.sun_path) {
        memcpy(stpcpy(address.sun_path, settings.socket), RESUME_SUFFIX, sizeof RESUME_SUFFIX);
        fd = present(&request, &address, size);
    }
    if (fd >= 0)
        return fd;
    address.sun_path[0] = '\0';
    memcpy(address.sun_path + 1, voucher->name, RESUME_NAME_SIZE);
    return present(&request, &address, 1 + RESUME_NAME_SIZE);
}

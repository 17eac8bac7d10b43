/* What the kernel's connect would refuse at once, found without sending. Each gives 0 or -errno. */
#pragma once

#include <sys/socket.h>

/* With no route, even a non-blocking connect fails at once. Programs choose addresses by that. */
int preflight_route(int fd, const struct sockaddr *to, socklen_t size);

/* A security module, such as Landlock, judges whoever calls connect. That is about to be the
 * daemon. */
int preflight_permission(const struct sockaddr *to, socklen_t size);

/*
 * Reading and writing on a socket that we intercept, in whatever phase. Each returns PASS if the
 * kernel can serve the call after all.
 */
#pragma once

#include "preload/stream/receive.h"
#include "preload/stream/send.h"

/* The caller fills in all but `sock` and `sleeper`. The address is for MSG_FASTOPEN. */
ssize_t io_receive(struct receiving *call);
ssize_t io_send(struct sending *call, const struct sockaddr *address, socklen_t size);

ssize_t io_recvmsg(int fd, struct msghdr *message, int flags);
ssize_t io_sendmsg(int fd, const struct msghdr *message, int flags);

/* As readv and writev, with flags for recvmsg and sendmsg. */
ssize_t io_readv(int fd, const struct iovec *pieces, int count, int flags);
ssize_t io_writev(int fd, const struct iovec *pieces, int count, int flags);

int io_shutdown(int fd, int how);

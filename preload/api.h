/* What inspace.h offers: socket options and control messages at SOL_INSPACE. */
#pragma once

#include "preload/stream/receive.h"
#include "preload/stream/send.h"

int api_set(struct sock *sock, int fd, int name, const void *value, socklen_t size);
int api_get(struct sock *sock, int fd, int name, void *value, socklen_t *size);

/* Sorts a message's control data into `call`. `*scratch` is for the caller to give back. */
int api_detach_options(struct sending *call, const struct msghdr *message, uint8_t **scratch);

/* Adds queued options to a received message, as far as it has room. */
void api_attach_options(struct receiving *call);

enum option_outlook {
    OPTION_QUEUED,
    OPTION_MAY_ARRIVE,     /* when the kernel's socket becomes readable */
    OPTION_BEHIND_PAYLOAD, /* or the stream has ended */
};

enum option_outlook api_option_outlook(struct sock *sock, int fd);

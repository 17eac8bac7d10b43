/* The control messages of inspace.h, which carry options with sendmsg and recvmsg. */
#pragma once

#include "preload/stream/receive.h"
#include "preload/stream/send.h"

/* Whether a program may send these options: 0 or -errno. */
int check_option_list(struct bytes list);

/* Sorts a message's control data into `call`. `*scratch` is for the caller to give back. */
int ancillary_detach_options(struct sending *call, const struct msghdr *message, uint8_t **scratch);

/* Adds queued options to a received message, as far as it has room. */
void ancillary_attach_options(struct receiving *call);

/*
 * How a listener finds a restarted daemon, when whoever holds it by then may not use the daemon's
 * socket: a worker that has dropped its privileges, perhaps in a chroot.
 *
 * REPLY_LISTENING has a voucher in place of prefix options. The holder connects to a *resume
 * socket*, which is open to all, and sends a `struct resume_request`. If the voucher is good, that
 * connection then takes calls as an accept queue does: about that one listener, and on the account
 * of the user who first had it served.
 */
#pragma once

#include <stdint.h>

/* One resume socket's path is that of the daemon's socket, and then this. */
#define RESUME_SUFFIX ".resume"

enum {
    RESUME_NAME_SIZE = 8,
    VOUCHER_MAC_SIZE = 16,
};

struct voucher {
    uint32_t user;
    uint32_t daemon_user;          /* only that user, or root, may answer on a resume socket */
    char name[RESUME_NAME_SIZE];   /* of the other, which is abstract, and so serves a chroot */
    uint8_t mac[VOUCHER_MAC_SIZE]; /* of the user and the listener; good until the host reboots */
};

struct resume_request {
    uint64_t listener_cookie; /* SO_COOKIE */
    struct voucher voucher;
};

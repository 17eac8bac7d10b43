/*
 * Where inspace-relay cannot be executed, as in a chroot, a program without the library is given
 * proxies (proxy.h) in place of the framed connections that it would inherit.
 */
#pragma once

#include "preload/share/actions.h"

enum {
    SUBSTITUTES_MAX = 64,
};

struct substitutes {
    int floor; /* the lowest number for our descriptors */
    int error;
    unsigned count;
    struct substitute {
        const struct sock *sock;
        int target;
        int proxy;
        int original; /* while the proxy is in its place, or -1 */
    } items[SUBSTITUTES_MAX];
};

/* Returns 0 or -errno. Either way they have to be ended. */
int substitutes_begin(struct substitutes *all, const posix_spawn_file_actions_t *actions,
                      int floor);

/* For exec, and for posix_spawn. */
int substitutes_put_in_place(struct substitutes *all);
struct gifts substitutes_as_gifts(const struct substitutes *all);

void substitutes_end(struct substitutes *all);

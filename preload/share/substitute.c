#include "preload/share/substitute.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/share/exec_list.h"
#include "preload/share/proxy.h"
#include "preload/share/rights.h"
#include "preload/state/choices.h"

#include <sys/ioctl.h>

/* The child of vfork must not change what its parent knows, as ending a handshake would. */
static int needs_proxy(struct sock *sock, int fd)
{
    enum phase phase = sock_phase(sock);

    if (phase == PHASE_LISTENING && choices_require_encryption(&sock->shared->choices))
        return -EPROTO;
    if (!process_is_vfork_child())
        return sock_hand_over(sock, fd);
    return phase_is_pending(phase) ? -EPROTO : phase == PHASE_UPGRADED;
}

/* Descriptors of one socket share a relay, or their writes could pass one another. */
static int proxy_for(const struct substitutes *all, struct sock *sock, int fd)
{
    for (unsigned i = 0; i < all->count; i++)
        if (all->items[i].sock == sock)
            return (int)kernel(fcntl, all->items[i].proxy, F_DUPFD_CLOEXEC, all->floor);

    int proxy = proxy_make(sock, fd, "exec");
    if (proxy < 0)
        return proxy;
    kernel(ioctl, proxy, FIONBIO, &(int){sock->shared->flags.nonblocking});

    int raised = (int)kernel(fcntl, proxy, F_DUPFD_CLOEXEC, all->floor);
    kernel(close, proxy);
    return raised;
}

static bool has_target(const struct substitutes *all, int target)
{
    for (unsigned i = 0; i < all->count; i++)
        if (all->items[i].target == target)
            return true;
    return false;
}

static void add(void *context, int source, int target)
{
    struct substitutes *all = context;
    struct sock *sock = all->error || has_target(all, target) ? NULL : sock_identify(source);

    if (!sock)
        return;

    int result = needs_proxy(sock, source);
    if (result > 0) {
        result = all->count < SUBSTITUTES_MAX ? proxy_for(all, sock, source) : -EMFILE;
        if (result >= 0)
            all->items[all->count++] = (struct substitute){sock, target, result, -1};
    }
    all->error = result < 0 ? result : 0;
    sock_release(sock);
}

int substitutes_begin(struct substitutes *all, const posix_spawn_file_actions_t *actions, int floor)
{
    all->floor = floor;
    all->error = 0;
    all->count = 0;
    actions_each_inherited(actions, false, add, all);
    return all->error;
}

int substitutes_put_in_place(struct substitutes *all)
{
    for (struct substitute *item = all->items; item < all->items + all->count; item++) {
        item->original = (int)kernel(fcntl, item->target, F_DUPFD_CLOEXEC, all->floor);
        if (item->original < 0)
            return item->original;
        kernel(dup3, item->proxy, item->target, 0);
        kernel(close, item->proxy);
        item->proxy = -1;
    }
    /* See relay/relay.c. Closing any descriptor of it would drop the lock, so that comes last. */
    for (unsigned i = 0; i < all->count; i++)
        kernel(fcntl, all->items[i].target, F_SETLK, &(struct flock){.l_type = F_WRLCK});
    return 0;
}

static void each_gift(const void *owner, inheritance_visitor *visit, void *context)
{
    const struct substitutes *all = owner;

    for (unsigned i = 0; i < all->count; i++)
        visit(context, all->items[i].proxy, all->items[i].target);
}

struct gifts substitutes_as_gifts(const struct substitutes *all)
{
    return (struct gifts){each_gift, all};
}

void substitutes_end(struct substitutes *all)
{
    for (const struct substitute *item = all->items; item < all->items + all->count; item++) {
        if (item->original >= 0)
            kernel(dup3, item->original, item->target, 0);
        kernel(close, item->original);
        kernel(close, item->proxy);
    }
}

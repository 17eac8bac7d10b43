#include "daemon/control/unread.h"

#include "daemon/base/handle.h"
#include "daemon/control/linger.h"

#include <fcntl.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>

enum {
    FIRST_LOOK_MS = 20,
    LATER_LOOKS_MS = 1000,
};

struct debt {
    struct user *user;
    int fd;
    unsigned charge;
    GList link;
    uv_timer_t timer;
};

size_t unread_size(int fd)
{
    int size = 0;

    return ioctl(fd, SIOCOUTQ, &size) == 0 ? (size_t)size : 0;
}

static void settle(struct debt *debt)
{
    g_queue_unlink(&debt->user->users->debts, &debt->link);
    close_foreign(debt->fd);
    user_refund(debt->user, debt->charge);
    uv_close((uv_handle_t *)&debt->timer, handle_free_data);
}

static void look(uv_timer_t *timer)
{
    struct debt *debt = timer->data;

    if (unread_size(debt->fd) == 0)
        settle(debt);
}

void unread_refund_later(struct user *user, int fd, unsigned charge)
{
    int copy = charge > 0 && unread_size(fd) > 0 ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;

    if (copy < 0) {
        user_refund(user, charge);
        return;
    }

    struct debt *debt = g_new(struct debt, 1);
    *debt = (struct debt){.user = user, .fd = copy, .charge = charge, .link.data = debt};
    g_queue_push_tail_link(&user->users->debts, &debt->link);
    uv_timer_init(user->users->loop, &debt->timer);
    debt->timer.data = debt;
    uv_timer_start(&debt->timer, look, FIRST_LOOK_MS, LATER_LOOKS_MS);
}

void unread_forgive_all(struct users *users)
{
    while (users->debts.length > 0)
        settle(g_queue_peek_head(&users->debts));
}

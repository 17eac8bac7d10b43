#include "daemon/server/child_socket.h"

#include "daemon/net/repair.h"
#include "daemon/net/sockopt.h"

#include <unistd.h>

int child_socket(const struct ingress *ingress)
{
    const struct listener_socket *parent = &ingress->listener->socket;
    int fd = socket(parent->facts.family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    uint32_t mark = ingress->routing.mark; /* the SYN's, under tcp_fwmark_accept */

    if (fd < 0 ||
        (inheritance_apply(parent->inheritance, fd) &&
         (mark == parent->routing[0].mark || sockopt_set(fd, SOL_SOCKET, SO_MARK, (int)mark))))
        return fd;
    close(fd);
    return -1;
}

/* Like the kernel's, a connection that nobody accepts ends in a reset. accept undoes this. */
static bool reset_on_close(int fd)
{
    const struct linger not_at_all = {.l_onoff = 1};

    return setsockopt(fd, SOL_SOCKET, SO_LINGER, &not_at_all, sizeof not_at_all) == 0;
}

/* The listener's SO_RCVLOWAT could hide message 3. The library keeps that option itself. */
static bool wake_for_any_data(const struct ingress *ingress, int fd)
{
    return !inheritance_has(ingress->listener->socket.inheritance, SOL_SOCKET, SO_RCVLOWAT) ||
           sockopt_set(fd, SOL_SOCKET, SO_RCVLOWAT, 1);
}

int child_socket_connect(const struct ingress *ingress, const struct acceptance *acceptance,
                         bool keyed)
{
    struct socket_facts facts = ingress->listener->socket.facts;
    struct repair repair = {
        .local = acceptance->local,
        .peer = acceptance->peer,
        .scope_id = (uint32_t)ingress->routing.device,
        .port = REPAIR_PORT_BOUND,
        .terms = acceptance->terms,
        .timestamp = ingress->timestamp,
        .send_next = acceptance->send_next,
        .receive_next = acceptance->receive_next,
        .send_window = acceptance->send_window,
        .receive_window = acceptance->receive_window,
        .unread = acceptance->unread,
        .unacknowledged = acceptance->unacknowledged,
        .report_ack = !acceptance->early && !keyed,
    };
    int fd = child_socket(ingress);

    if (fd < 0)
        return -1;
    facts.unshared = true;
    if (reset_on_close(fd) && (!keyed || wake_for_any_data(ingress, fd)) &&
        repair_connect(fd, &facts, &repair) == 0)
        return fd;
    close(fd);
    return -1;
}

#include "daemon/selftest/rig.h"

#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"
#include "daemon/control/message.h"
#include "daemon/control/unread.h"
#include "daemon/selftest/patience.h"

#include <errno.h>
#include <poll.h>
#include <unistd.h>

static void on_call(void *context, struct call *call)
{
    struct rig *rig = context;

    if (call->request.type == REQUEST_CONNECT)
        clients_connect(rig->clients, call);
    else
        server_listen(rig->server, call);
}

static bool is_syn_with_data(const struct segment *segment)
{
    return (segment->flags & SEGMENT_SYN) && segment->data.size > 0;
}

static void on_answer(void *context, const struct segment *segment, const struct arrival *arrival)
{
    struct rig *rig = context;

    rig->heard_syn_ack_u |=
        is_syn_with_data(segment) && endpoint_equal(&segment->source, &rig->listener);
    clients_receive(rig->clients, segment, arrival);
}

static void on_opening(void *context, const struct segment *segment, const struct arrival *arrival)
{
    struct rig *rig = context;

    rig->heard_syn_u |=
        is_syn_with_data(segment) && endpoint_equal(&segment->destination, &rig->listener);
    server_receive(rig->server, segment, arrival);
}

static bool open_pair(int ends[2])
{
    return socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) == 0;
}

static bool start_parts(struct rig *rig)
{
    uv_loop_t *loop = &rig->loop;
    int ends[2];

    rig->raw = raw_open(loop);
    if (!rig->raw)
        return false;
    raw_set_handler(rig->raw, RAW_CLIENT, (struct raw_handler){on_answer, NULL, rig});
    raw_set_handler(rig->raw, RAW_SERVER, (struct raw_handler){on_opening, NULL, rig});
    rig->clients = clients_new(
        &(struct client_needs){loop, &rig->config, rig->raw, rig->holders, .whitelist = NULL});
    rig->server = server_new(
        &(struct server_needs){loop, &rig->config, rig->raw, rig->sessions, {0}, NULL, NULL}, NULL);
    if (!rig->server || !open_pair(ends))
        return false;
    rig->session = ends[0];
    session_accept(rig->sessions, ends[1]);
    return true;
}

static void tick(uv_timer_t *timer)
{
    struct rig *rig = timer->data;

    rig->ticks++;
    uv_stop(timer->loop); /* or it would go on to wait for the next */
}

struct rig *rig_open(void)
{
    struct rig *rig = g_new(struct rig, 1);

    *rig = (struct rig){.config = config_defaults(), .session = -1};

    int error = -uv_loop_init(&rig->loop);
    if (error != 0) {
        g_free(rig);
        errno = error;
        return NULL;
    }
    monitor_pause(true);
    uv_timer_init(&rig->loop, &rig->ticker);
    rig->ticker.data = rig;
    uv_timer_start(&rig->ticker, tick, TICK_MS, TICK_MS);
    rig->users = users_new(&rig->loop, &rig->config);
    rig->sessions = sessions_new(rig->users, (struct session_handlers){on_call, NULL, rig});
    rig->holders = holders_new(1);
    if (start_parts(rig))
        return rig;
    error = errno;
    rig_close(rig);
    errno = error;
    return NULL;
}

void rig_close(struct rig *rig)
{
    uv_close((uv_handle_t *)&rig->ticker, NULL);
    close_foreign(rig->session);
    uv_run(&rig->loop, UV_RUN_NOWAIT); /* sees the hang-ups, so that the server waits for no ACK */
    g_clear_pointer(&rig->clients, clients_free);
    g_clear_pointer(&rig->server, server_free);
    sessions_free(rig->sessions);
    unread_forgive_all(rig->users);
    holders_free(rig->holders);
    g_clear_pointer(&rig->raw, raw_close);
    uv_run(&rig->loop, UV_RUN_DEFAULT);
    uv_loop_close(&rig->loop);
    users_free(rig->users);
    g_free(rig);

    monitor_pause(false);
    inspect_forget();
    route_forget();
}

bool rig_wait(struct rig *rig, int fd)
{
    unsigned limit = rig->ticks + PATIENCE_TICKS;

    while (poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0) <= 0) {
        if (rig->ticks >= limit) {
            errno = ETIMEDOUT;
            return false;
        }
        uv_run(&rig->loop, UV_RUN_ONCE);
    }
    return true;
}

bool rig_receive(struct rig *rig, int fd, struct control_reply *reply, int *attached)
{
    unsigned limit = rig->ticks + PATIENCE_TICKS;

    while (rig->ticks < limit && rig_wait(rig, fd)) {
        union descriptor_space space;
        struct iovec part = {reply, sizeof *reply};
        struct msghdr message = {
            .msg_iov = &part,
            .msg_iovlen = 1,
            .msg_control = &space,
            .msg_controllen = DESCRIPTOR_SPACE,
        };
        ssize_t size = recvmsg(fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);

        if (size < 0 && errno == ECONNRESET) /* said once, if our request was left unread */
            continue;
        if (size != sizeof *reply) {
            errno = size < 0 ? errno : EPIPE;
            return false;
        }
        *attached = message_descriptor(&message);
        if (reply->type != REPLY_ALIVE)
            return true;
    }
    errno = ETIMEDOUT;
    return false;
}

bool rig_call(struct rig *rig, const struct control_request *request, int socket,
              struct control_reply *reply, int *attached)
{
    struct control_message head = {.version = CONTROL_VERSION, .type = CONTROL_CALL};
    int channel[2];

    if (!open_pair(channel))
        return false;

    bool answered =
        message_send(channel[0], &(struct iovec){(void *)request, sizeof *request}, 1, socket) &&
        message_send(rig->session, &(struct iovec){&head, sizeof head}, 1, channel[1]) &&
        rig_receive(rig, channel[0], reply, attached);
    int error = errno;

    close(channel[0]);
    close(channel[1]);
    errno = error;
    return answered;
}

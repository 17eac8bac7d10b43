#include "cli/forward/upgrade.h"

#include "cli/cli.h"
#include "cli/forward/bridge.h"
#include "cli/host.h"
#include "ipc/control.h"

#include <errno.h>
#include <sys/epoll.h>
#include <unistd.h>

union descriptor_space {
    struct cmsghdr header;
    char buffer[CMSG_SPACE(sizeof(int))];
};

/* One REQUEST_FORWARD. */
struct flow {
    struct upgrade *upgrade;
    struct watch channel;
    int upstream;
};

int socket_for(const struct admin_server *server, union socket_address *address, socklen_t *size)
{
    int family = endpoint_is_v4(&server->endpoint) ? AF_INET : AF_INET6;

    *size = endpoint_to_sockaddr(&server->endpoint, family, address);
    if (family == AF_INET6)
        address->v6.sin6_scope_id = server->scope_id;
    return socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

static bool send_with(int fd, const void *data, size_t size, int attached)
{
    union descriptor_space space = {.header = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    const struct msghdr message = {
        .msg_iov = &(struct iovec){(void *)data, size},
        .msg_iovlen = 1,
        .msg_control = &space,
        .msg_controllen = sizeof space,
    };

    memcpy(CMSG_DATA(&space.header), &attached, sizeof attached);
    return sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL) >= 0;
}

/* Returns what was attached, or -1. A hang-up reads as a refusal, and no message as REPLY_ALIVE. */
static int receive_reply(int fd, struct control_reply *reply)
{
    union descriptor_space space = {0};
    struct msghdr message = {
        .msg_iov = &(struct iovec){reply, sizeof *reply},
        .msg_iovlen = 1,
        .msg_control = &space,
        .msg_controllen = CMSG_LEN(sizeof(int)),
    };
    ssize_t size = recvmsg(fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    int attached = -1;

    /* A reset says only that our request went unread, and a reply may still follow it. */
    if (size < 0 && (errno == EAGAIN || errno == ECONNRESET))
        *reply = (struct control_reply){.type = REPLY_ALIVE};
    else if (size != (ssize_t)sizeof *reply)
        *reply = (struct control_reply){.type = REPLY_DECLINED, .reason = REASON_NO_DAEMON};
    else if (space.header.cmsg_type == SCM_RIGHTS)
        memcpy(&attached, CMSG_DATA(&space.header), sizeof attached);
    return attached;
}

/* Starts a call about `socket`, and watches its channel with `replies`. */
static bool call(int session, struct control_request request, int socket, struct watch *replies)
{
    const struct control_message message = {.version = CONTROL_VERSION, .type = CONTROL_CALL};
    int ends[2];

    request.pid = getpid();
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return false;
    replies->fd = ends[0];

    bool sent = watch_for(replies, EPOLLIN) &&
                send_with(ends[0], &request, sizeof request, socket) &&
                send_with(session, &message, sizeof message, ends[1]);

    close(ends[1]);
    if (!sent)
        watch_close(replies);
    return sent;
}

static void set_lapse(struct upgrade *upgrade, enum reason lapse)
{
    if (lapse != upgrade->lapse && lapse != REASON_NONE)
        cli_warn("%s, so clients get plain TCP for now", reason_text(lapse));
    upgrade->lapse = lapse;
}

/* The daemon's filter would go on hiding SYN-Us that the kernel should now answer. */
static void give_up(struct upgrade *upgrade, enum reason reason)
{
    watch_close(&upgrade->replies);
    if (upgrade->session >= 0)
        close(upgrade->session);
    upgrade->session = -1;
    setsockopt(upgrade->listener, SOL_SOCKET, SO_DETACH_FILTER, &(int){0}, sizeof(int));
    set_lapse(upgrade, reason);
}

static void on_flow_reply(void *owner)
{
    struct flow *flow = owner;
    struct control_reply reply;
    int client = receive_reply(flow->channel.fd, &reply);

    if (reply.type == REPLY_ALIVE)
        return;
    if (client >= 0)
        bridge_open(client, flow->upstream);
    else
        close_with_reset(flow->upstream);
    if (reply.reason == REASON_HOST_RULES)
        give_up(flow->upgrade, REASON_HOST_RULES);
    watch_close(&flow->channel);
    g_free(flow);
}

/* If this fails the SYN goes unanswered, and the client takes its Ordinary Connection. */
static void start_flow(struct upgrade *upgrade, uint32_t ticket)
{
    const struct control_request request = {
        .type = REQUEST_FORWARD,
        .peer = upgrade->target.endpoint,
        .scope_id = upgrade->target.scope_id,
        .ticket = ticket,
    };
    struct flow *flow = g_new(struct flow, 1);
    union socket_address address;
    socklen_t size;

    flow->upgrade = upgrade;
    flow->channel = (struct watch){.fd = -1, .ready = on_flow_reply, .owner = flow};
    flow->upstream = socket_for(&upgrade->target, &address, &size);
    if (flow->upstream >= 0 && call(upgrade->session, request, flow->upstream, &flow->channel))
        return;
    close_with_reset(flow->upstream);
    g_free(flow);
}

static void on_queue_reply(void *owner)
{
    struct upgrade *upgrade = owner;
    struct control_reply reply;
    int attached = receive_reply(upgrade->replies.fd, &reply);

    close_with_reset(attached);
    if (reply.type == REPLY_HELD)
        start_flow(upgrade, reply.ticket);
    else if (reply.type != REPLY_ALIVE)
        give_up(upgrade, reply.reason ? reply.reason : REASON_DAEMON_SILENT);
}

static void on_listen_reply(void *owner)
{
    struct upgrade *upgrade = owner;
    struct control_reply reply;
    int queue = receive_reply(upgrade->replies.fd, &reply);

    if (reply.type == REPLY_ALIVE)
        return;
    watch_close(&upgrade->replies);
    upgrade->replies = (struct watch){.fd = queue, .ready = on_queue_reply, .owner = upgrade};
    if (queue >= 0 && watch_for(&upgrade->replies, EPOLLIN))
        set_lapse(upgrade, REASON_NONE);
    else
        give_up(upgrade, reply.reason ? reply.reason : REASON_NO_RESOURCES);
}

void upgrade_init(struct upgrade *upgrade, int listener, struct admin_server target)
{
    *upgrade = (struct upgrade){
        .listener = listener, .target = target, .session = -1, .replies = {.fd = -1}};
}

void upgrade_ask(struct upgrade *upgrade)
{
    const struct control_request request = {
        .type = REQUEST_LISTEN,
        .flags = REQUEST_FORWARDS,
        .peer = upgrade->target.endpoint,
        .backlog = -1,
    };

    if (upgrade->replies.fd >= 0)
        return;
    upgrade->replies = (struct watch){.fd = -1, .ready = on_listen_reply, .owner = upgrade};
    upgrade->session = host_dial_daemon(cli_socket_path());
    if (upgrade->session < 0)
        give_up(upgrade, errno == EACCES ? REASON_NO_PERMISSION : REASON_NO_DAEMON);
    else if (!call(upgrade->session, request, upgrade->listener, &upgrade->replies))
        give_up(upgrade, REASON_NO_RESOURCES);
}

bool upgrade_is_pending(const struct upgrade *upgrade)
{
    return upgrade->replies.fd >= 0 && upgrade->replies.ready == on_listen_reply;
}

#include "daemon/client/connect.h"

#include "daemon/client/fast_open.h"
#include "daemon/control/linger.h"
#include "daemon/monitor.h"
#include "daemon/whitelist/whitelist.h"

#include <errno.h>

enum {
    US_PER_MS = 1000,
};

static struct handshake_report report_of(const struct call *call)
{
    return (struct handshake_report){
        .role = ROLE_CLIENT,
        .uid = call->user->uid,
        .pid = call->request.pid,
        .peer = call->request.peer,
    };
}

/* Ends a call whose socket is as it came: with `error`, or if that is 0, by leaving it to TCP. */
static void refuse(struct call *call, struct handshake_report report, enum reason reason, int error)
{
    bool kernel_will_fail = reason == REASON_UNREACHABLE;

    if (!error && !kernel_will_fail && (call->request.flags & REQUEST_REQUIRES_UPGRADE))
        error = EPROTONOSUPPORT;
    report.outcome = error || kernel_will_fail ? OUTCOME_FAILED : OUTCOME_ORDINARY;
    report.reason = reason;
    monitor_handshake(&report);
    if (error)
        call_fail(call, reason, error);
    else
        call_decline(call, reason);
}

int connect_take_socket(struct connect *connect)
{
    int socket = connect->socket;

    if (socket < 0)
        return call_take_socket(connect->call);
    connect->socket = -1;
    user_refund(connect->call->user, 1);
    return socket;
}

/* Frees all but the call. */
static void connect_free(struct connect *connect)
{
    if (connect->handshake)
        handshake_release(connect->handshake);
    if (connect->hand_off)
        hand_off_abort(connect->hand_off);
    if (connect->socket >= 0)
        close_foreign(connect_take_socket(connect));
    if (connect->payload)
        g_bytes_unref(connect->payload);
    connect->call->user->connects--;
    monitor_count(COUNTER_CALLS, -1);
    g_queue_unlink(&connect->clients->connects, &connect->link);
    g_free(connect);
}

static struct handshake_report final_report(const struct connect *connect)
{
    struct handshake_report report = connect->report;

    report.elapsed_us = (uint32_t)MIN(handshake_now() - connect->started_at, UINT32_MAX);
    return report;
}

void connect_fail(struct connect *connect, enum reason reason, int error)
{
    struct call *call = connect->call;
    struct handshake_report report = final_report(connect);

    connect_free(connect);
    refuse(call, report, reason, error);
}

void connect_decline(struct connect *connect, enum reason reason)
{
    connect_fail(connect, reason, 0);
}

void connect_drop(struct connect *connect)
{
    struct call *call = connect->call;

    connect_free(connect);
    call_end(call);
}

void connect_succeed(struct connect *connect, const struct control_reply *reply,
                     const struct syn_data *answer)
{
    struct handshake_report report = final_report(connect);

    call_reply(connect->call, reply, answer->prefix, answer->suffix, -1);
    report.outcome = reply->type == REPLY_UPGRADED ? OUTCOME_UPGRADED : OUTCOME_ORDINARY;
    report.reason = reply->reason;
    report.local = reply->local;
    monitor_handshake(&report);
    connect_drop(connect);
}

void connects_stop(struct clients *clients)
{
    while (clients->connects.head) {
        struct connect *connect = clients->connects.head->data;
        bool began =
            connect->socket >= 0 || (connect->hand_off && hand_off_has_written(connect->hand_off));

        connect_fail(connect, REASON_NO_DAEMON, began ? ECONNRESET : 0);
    }
}

struct bytes connect_payload(const struct connect *connect)
{
    struct bytes payload = {0};

    if (connect->payload)
        payload.data = g_bytes_get_data(connect->payload, &payload.size);
    return payload;
}

static void tell_port(struct connect *connect, uint16_t port)
{
    struct control_reply reply = {
        .type = REPLY_PORT,
        .local = connect->handshake->machine.plan.port.local,
        .peer = connect->report.peer,
    };

    reply.local.port = port;
    connect->told_port = true;
    call_reply(connect->call, &reply, (struct bytes){0}, (struct bytes){0}, -1);
}

void connect_end_handshake(struct connect *connect, uint16_t port)
{
    if (!connect->told_port)
        tell_port(connect, port);
    g_clear_pointer(&connect->handshake, handshake_release);
}

static void on_progress(void *owner)
{
    struct connect *connect = owner;
    const struct client *machine = &connect->handshake->machine;

    if (machine->outcome == CLIENT_FAILED)
        connect_fail(connect, machine->reason, machine->error);
    else if (machine->outcome != CLIENT_PENDING)
        hand_off_begin(connect);
    else if (machine->final_port && !connect->told_port)
        tell_port(connect, machine->final_port);
}

static void on_want_port(void *owner, uint32_t within_ms)
{
    struct connect *connect = owner;

    if (!connect->handshake) /* connect_end_handshake has told it */
        return;
    client_want_port(&connect->handshake->machine, (uint64_t)within_ms * US_PER_MS,
                     handshake_now());
    handshake_advance(connect->handshake);
}

/*
 * The server may act on a SYN-U that has a cookie. So the socket is ours before that goes, or the
 * library could take it back, should we stop, and send the request again.
 */
static bool commit_to_payload(struct connect *connect)
{
    if (!user_charge(connect->call->user, 1)) {
        connect_decline(connect, REASON_DAEMON_FULL);
        return false;
    }
    connect->socket = call_take_socket(connect->call);
    if (connect->socket >= 0)
        return true;
    user_refund(connect->call->user, 1);
    connect_drop(connect);
    return false;
}

static void on_payload(void *owner, struct bytes payload)
{
    struct connect *connect = owner;
    void *copy = connect->has_payload ? NULL : g_try_malloc(payload.size);

    if (copy) { /* otherwise the reply says that none was taken */
        bytes_put(copy, payload);
        connect->payload = g_bytes_new_take(copy, payload.size);
    }
    connect->has_payload = true;
    if (!connect->handshake ||
        (copy && connect->handshake->has_cookie && !commit_to_payload(connect)))
        return;
    client_offer_payload(&connect->handshake->machine, connect_payload(connect), handshake_now());
    handshake_advance(connect->handshake);
}

/* What the program has written is still to be delivered. */
static void on_abandoned(void *owner)
{
    struct connect *connect = owner;

    if (!connect->payload)
        connect_drop(connect);
}

/* Where it cannot, the kernel's own connect has the right error. */
static bool can_reach(const struct socket_facts *facts, const struct endpoint *peer)
{
    bool ipv4 = endpoint_is_v4(peer);

    if (peer->port == 0 || (ipv4 ? facts->v6_only : facts->family == AF_INET))
        return false;
    return endpoint_is_unspecified(&facts->local) || endpoint_is_v4(&facts->local) == ipv4;
}

static enum reason consult_whitelist(struct daemon *daemon, struct client_plan *plan)
{
    static const enum reason reasons[] = {
        [HINT_LEGACY] = REASON_KNOWN_LEGACY,
        [HINT_BLOCKED] = REASON_KNOWN_BLOCKED,
        [HINT_UNSAFE] = REASON_KNOWN_UNSAFE,
    };
    struct whitelist_advice advice = whitelist_lookup(daemon->whitelist, &plan->peer);

    plan->whitelisted = advice.state == HINT_UPGRADED;
    plan->known_rtt_us = advice.rtt_us;
    return reasons[advice.state];
}

/* Fills in the socket's facts and the plan's peer, or says why there is to be no handshake. */
static enum reason screen(const struct call *call, struct socket_facts *facts,
                          struct client_plan *plan)
{
    const struct config *config = &call->daemon->config;

    if (!config->enabled && !(call->request.flags & REQUEST_EXPLICITLY))
        return REASON_HOST_OFF;
    if (call->request.mode == INSPACE_MODE_OFF)
        return REASON_OFF;
    if (call->user->connects >= config->calls_per_user)
        return REASON_DAEMON_FULL;

    bool pristine = call->request.flags & REQUEST_PRISTINE;
    enum reason reason = (pristine ? inspect_pristine : inspect_client)(call->peeked, facts);
    if (reason != REASON_NONE)
        return reason;
    if (call->request.flags & REQUEST_HAS_MAX_SEGMENT)
        inspect_max_segment(call->peeked, facts);
    plan->peer = endpoint_resolve(&call->request.peer, &facts->local);
    if (!can_reach(facts, &plan->peer))
        return REASON_UNSUPPORTED_SOCKET;
    if (config_excludes(config, &plan->peer))
        return REASON_EXCLUDED;
    return consult_whitelist(call->daemon, plan);
}

static struct handshake *shake_hands(struct connect *connect, struct client_plan plan)
{
    static const struct handshake_events events = {.progress = on_progress};
    const struct call *call = connect->call;
    const struct control_request *asked = &call->request;

    plan.syn_u = (struct syn_data){asked->layout, call->prefix, call->suffix, {0}};
    plan.handshake = asked->handshake;
    plan.prefer = asked->prefer;
    plan.requires_upgrade = asked->flags & REQUEST_REQUIRES_UPGRADE;
    plan.awaits_payload = asked->flags & REQUEST_AWAITS_PAYLOAD;

    struct handshake_request request = {
        .user = call->user,
        .facts = &connect->facts,
        .routing = inspect_routing(call->peeked, endpoint_is_v4(&plan.peer)),
        .plan = plan,
        .own.requests_switch = asked->mode == INSPACE_MODE_HANDSHAKE,
        .own.fast_open = asked->flags & REQUEST_FAST_OPEN,
        .own.fast_open_cookie = fast_open_recall(connect->clients->fast_open, &plan.peer),
        .syn_retries = connect->facts.syn_retries,
        .timeout_ms = connect->facts.timeout_ms,
        .events = &events,
        .owner = connect,
    };

    /* The server may act on this SYN-U, and falling back would then repeat its request. */
    if (request.own.fast_open && request.own.fast_open_cookie.size > 0)
        request.plan.prefer = INSPACE_PREFER_SPACE;
    if (!request.routing.device && endpoint_is_link_local(&plan.peer))
        request.routing.device = (int)asked->scope_id;

    struct handshake *handshake = handshake_start(connect->clients, &request);
    if (handshake || errno != EADDRNOTAVAIL || !request.own.fast_open)
        return handshake;

    /* An early reply needs one of the ports that may be bound. Without the cookie, none comes. */
    request.own.fast_open_cookie = (struct bytes){0};
    request.any_port = true;
    return handshake_start(connect->clients, &request);
}

static struct connect *connect_new(struct call *call, const struct socket_facts *facts,
                                   const struct client_plan *plan)
{
    struct connect *connect = g_try_new(struct connect, 1);

    if (!connect)
        return NULL;
    *connect = (struct connect){
        .clients = call->daemon->clients,
        .call = call,
        .socket = -1,
        .facts = *facts,
        .report = report_of(call),
        .started_at = handshake_now(),
        .link.data = connect,
    };
    connect->report.peer = plan->peer;
    connect->report.lone = plan->whitelisted;
    g_queue_push_tail_link(&connect->clients->connects, &connect->link);
    call->user->connects++;
    monitor_count(COUNTER_CALLS, 1);
    return connect;
}

void client_connect(struct call *call)
{
    static const struct call_events events = {on_want_port, on_payload, on_abandoned};
    struct socket_facts facts;
    struct client_plan plan = {0};
    enum reason reason = screen(call, &facts, &plan);
    struct connect *connect = reason ? NULL : connect_new(call, &facts, &plan);

    if (!connect) {
        refuse(call, report_of(call), reason ? reason : REASON_NO_RESOURCES, 0);
        return;
    }
    connect->handshake = shake_hands(connect, plan);
    if (connect->handshake)
        call_keep_open(call, &events, connect);
    else
        connect_fail(connect, handshake_failure(errno), errno == EMSGSIZE ? EMSGSIZE : 0);
}

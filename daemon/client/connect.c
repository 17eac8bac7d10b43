#include "daemon/client/connect.h"

#include "daemon/base/log.h"
#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"

#include <errno.h>

static struct handshake_report report_of(const struct call *call)
{
    return (struct handshake_report){
        .role = ROLE_CLIENT,
        .uid = call->user->uid,
        .pid = call->request.pid,
        .peer = call->request.peer,
    };
}

bool connect_requires_upgrade(const struct call *call)
{
    return (call->request.flags & REQUEST_REQUIRES_UPGRADE) ||
           call->encryption.level > INSPACE_ENCRYPT_TRY;
}

/* Ends a call whose socket is as it came: with `error`, or if that is 0, by leaving it to TCP. */
static void refuse(struct call *call, struct handshake_report report, enum reason reason, int error)
{
    bool kernel_will_fail = reason == REASON_UNREACHABLE;

    if (!error && !kernel_will_fail && connect_requires_upgrade(call))
        error = EPROTONOSUPPORT;
    report.outcome = error || kernel_will_fail ? OUTCOME_FAILED : OUTCOME_ORDINARY;
    report.reason = reason;
    monitor_handshake(&report);
    if (error)
        call_fail(call, reason, error);
    else
        call_decline(call, reason);
}

void connect_refuse(struct call *call, enum reason reason)
{
    refuse(call, report_of(call), reason, 0);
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

bool connect_keep_socket(struct connect *connect)
{
    if (connect->socket >= 0)
        return true;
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

int connect_open_own_syn(struct connect *connect, const struct holders *holders)
{
    connect->own_syn = g_try_new(struct own_syn, 1);
    if (!connect->own_syn)
        return ENOMEM;
    *connect->own_syn = (struct own_syn){
        .fd = connect->socket,
        .facts = connect->facts,
        .peer = connect->report.peer,
        .scope_id = connect->call->request.scope_id,
        .completes_ordinary = !connect_requires_upgrade(connect->call),
    };
    return own_syn_open(connect->own_syn, holders);
}

struct connect *connect_new(GQueue *list, struct call *call, const struct socket_facts *facts,
                            const struct client_plan *plan)
{
    struct connect *connect = g_try_new(struct connect, 1);

    if (!connect)
        return NULL;
    *connect = (struct connect){
        .list = list,
        .call = call,
        .socket = -1,
        .facts = *facts,
        .report = report_of(call),
        .started_at = handshake_now(),
        .link.data = connect,
    };
    connect->report.peer = plan->peer;
    connect->report.lone = plan->whitelisted;
    g_queue_push_tail_link(list, &connect->link);
    call->user->connects++;
    monitor_count(COUNTER_CALLS, 1);
    return connect;
}

/* Frees all but the call. */
static void connect_free(struct connect *connect)
{
    if (connect->handshake)
        handshake_release(connect->handshake);
    if (connect->own_syn)
        own_syn_close(connect->own_syn);
    g_free(connect->own_syn);
    g_clear_pointer(&connect->key, key_offer_free);
    if (connect->delivery)
        connect->abort_delivery(connect->delivery);
    if (connect->socket >= 0)
        close_foreign(connect_take_socket(connect));
    if (connect->payload)
        g_bytes_unref(connect->payload);
    connect->call->user->connects--;
    monitor_count(COUNTER_CALLS, -1);
    g_queue_unlink(connect->list, &connect->link);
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

void connect_refuse_peer(struct connect *connect, enum reason reason, const struct refusal *refusal)
{
    struct call *call = connect->call;
    struct handshake_report report = final_report(connect);
    const struct control_reply reply = {
        .type = REPLY_REFUSED,
        .reason = reason,
        .error = reason == REASON_UNTRUSTED_PEER ? EKEYREJECTED : EPROTONOSUPPORT,
    };

    connect_free(connect);
    report.outcome = OUTCOME_FAILED;
    report.reason = reason;
    monitor_key_agreement(&report, refusal->has_key ? &refusal->peer : NULL, refusal->text);
    call_reply_with(call, &reply, (struct bytes){0}, (struct bytes){0},
                    (struct bytes){(const uint8_t *)refusal, sizeof *refusal});
    call_end(call);
}

void connect_fail_tampered(struct connect *connect)
{
    struct user *user = connect->call->user;

    daemon_log("user %u changed a socket during its hand-off, and gets plain TCP for a minute",
               user->uid);
    user_cut_off(user);
    connect_fail(connect, REASON_HAND_OFF_FAILED, ECONNABORTED);
}

void connect_drop(struct connect *connect)
{
    struct call *call = connect->call;

    connect_free(connect);
    call_end(call);
}

void connect_succeed(struct connect *connect, const struct control_reply *reply,
                     const struct syn_data *answer, const struct encryption_reply *encryption)
{
    struct handshake_report report = final_report(connect);

    call_reply_with(
        connect->call, reply, answer->prefix, answer->suffix,
        (struct bytes){(const uint8_t *)encryption, encryption ? sizeof *encryption : 0});
    report.outcome = reply->type == REPLY_ORDINARY ? OUTCOME_ORDINARY : OUTCOME_UPGRADED;
    report.reason = reply->reason;
    report.local = reply->local;
    monitor_key_agreement(&report, encryption ? &encryption->peer : NULL, NULL);
    connect_drop(connect);
}

struct bytes connect_payload(const struct connect *connect)
{
    struct bytes payload = {0};

    if (connect->payload)
        payload.data = g_bytes_get_data(connect->payload, &payload.size);
    return payload;
}

void connect_tell_port(struct connect *connect, uint16_t port)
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
        connect_tell_port(connect, port);
    g_clear_pointer(&connect->handshake, handshake_release);
}

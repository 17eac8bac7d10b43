#include "daemon/selftest/exchange.h"

#include "daemon/control/linger.h"
#include "daemon/selftest/loopback.h"
#include "daemon/selftest/patience.h"
#include "daemon/selftest/rig.h"

#include <errno.h>
#include <unistd.h>

enum {
    DELAY_MS = 100, /* the least in which a handshake gives up */
    DATA_SIZE = 256,
};

struct exchange {
    struct admin_self_test *verdict;
    struct rig *rig;
    int listener;
    int queue;
    int client;
    int accepted;
};

/* The steps' names are public. Returns false. */
static bool fail(struct admin_self_test *verdict, const char *step, const char *what,
                 const char *cause)
{
    g_strlcpy(verdict->step, step, sizeof verdict->step);
    g_snprintf(verdict->error, sizeof verdict->error, "%s: %s", what, cause);
    return false;
}

/* The kernel's own word, where it has refused a repair. */
static const char *repair_error_or(const char *otherwise)
{
    int error = repair_take_error();

    return error ? g_strerror(error) : otherwise;
}

static bool start_listening(struct exchange *exchange)
{
    struct control_request request = {.type = REQUEST_LISTEN, .backlog = -1, .pid = getpid()};
    struct rig *rig = exchange->rig;
    struct control_reply reply;
    const char *cause;

    exchange->listener = loopback_listen(&rig->listener);
    if (exchange->listener < 0 ||
        !rig_call(rig, &request, exchange->listener, &reply, &exchange->queue))
        cause = g_strerror(errno);
    else if (reply.type == REPLY_LISTENING)
        return true;
    else if (reply.reason == REASON_HAND_OFF_FAILED)
        cause = "that takes Linux 5.14, with the tcp_diag module";
    else if (reply.reason == REASON_NO_RESOURCES)
        cause = "its socket filter or accept queue was refused";
    else
        cause = reason_text(reply.reason);
    return fail(exchange->verdict, "listen", "cannot serve a listener", cause);
}

/* The connect does this too, but would not tell what the kernel said. */
static bool try_holder(struct exchange *exchange)
{
    struct rig *rig = exchange->rig;
    struct holder holder;
    int error = holder_reserve(rig->holders, &holder, &(struct endpoint){0}, &rig->listener,
                               &(struct routing){0}, EARLY_NONE);

    if (error != 0)
        return fail(exchange->verdict, "port", "cannot reserve a port with TCP_REPAIR",
                    g_strerror(error));
    holder_release(rig->holders, &holder);
    return true;
}

static bool connect_client(struct exchange *exchange)
{
    struct rig *rig = exchange->rig;
    struct control_request request = {
        .type = REQUEST_CONNECT,
        .flags = REQUEST_REQUIRES_UPGRADE,
        .prefer = INSPACE_PREFER_SPACE,
        .peer = rig->listener,
        .pid = getpid(),
    };
    struct control_reply reply;
    int none;

    exchange->client = loopback_socket(&rig->listener);

    bool answered =
        exchange->client >= 0 && rig_call(rig, &request, exchange->client, &reply, &none);
    if (answered && reply.type == REPLY_UPGRADED)
        return true;

    const char *cause = repair_error_or(answered ? reason_text(reply.reason) : g_strerror(errno));
    if (!rig->heard_syn_u)
        return fail(exchange->verdict, "syn-u", "no SYN-U reached the raw socket", cause);
    if (!rig->heard_syn_ack_u)
        return fail(exchange->verdict, "syn-ack-u",
                    "no SYN/ACK-U came from a socket made with TCP_REPAIR", cause);
    return fail(exchange->verdict, "hand-off", "the client's socket did not get the connection",
                cause);
}

static bool accept_client(struct exchange *exchange)
{
    struct control_reply reply;
    bool answered = rig_receive(exchange->rig, exchange->queue, &reply, &exchange->accepted);

    return (answered && reply.type == REPLY_UPGRADED && exchange->accepted >= 0) ||
           fail(exchange->verdict, "accept", "the listener did not get the connection",
                answered ? "no socket came with it" : g_strerror(errno));
}

/* NULL, or what went wrong. Framing is the library's, so any octets will do. */
static const char *transfer(struct rig *rig, int from, int to)
{
    uint8_t sent[DATA_SIZE];
    uint8_t received[DATA_SIZE];

    for (size_t i = 0; i < sizeof sent; i++)
        sent[i] = (uint8_t)g_random_int();
    if (send(from, sent, sizeof sent, MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
        return g_strerror(errno);
    for (size_t done = 0; done < sizeof received;) {
        ssize_t size = rig_wait(rig, to)
                           ? recv(to, received + done, sizeof received - done, MSG_DONTWAIT)
                           : -1;

        if (size <= 0)
            return size < 0 ? g_strerror(errno) : "the stream ended";
        done += (size_t)size;
    }
    return memcmp(sent, received, sizeof sent) == 0 ? NULL : "other octets came";
}

static bool send_both_ways(struct exchange *exchange)
{
    const char *cause = transfer(exchange->rig, exchange->client, exchange->accepted);

    if (cause)
        return fail(exchange->verdict, "client-data", "the client's data did not arrive", cause);
    cause = transfer(exchange->rig, exchange->accepted, exchange->client);
    return !cause ||
           fail(exchange->verdict, "server-data", "the server's data did not arrive", cause);
}

static void run_on(const struct endpoint *address, struct exchange_result *result)
{
    gint64 began = g_get_monotonic_time();
    struct exchange exchange = {&result->verdict, rig_open(), -1, -1, -1, -1};

    if (!exchange.rig) {
        fail(&result->verdict, "setup", "cannot open its sockets", g_strerror(errno));
        return;
    }
    exchange.rig->listener = *address;
    repair_take_error();
    result->verdict.passed = start_listening(&exchange) && try_holder(&exchange) &&
                             connect_client(&exchange) && accept_client(&exchange) &&
                             send_both_ways(&exchange);
    result->delayed = (g_get_monotonic_time() - began) / G_TIME_SPAN_MILLISECOND >
                      2 * (gint64)exchange.rig->ticks * TICK_MS + DELAY_MS;
    close_foreign(exchange.accepted);
    close_foreign(exchange.client);
    close_foreign(exchange.queue);
    close_foreign(exchange.listener);
    rig_close(exchange.rig);
}

struct exchange_result exchange_run(void)
{
    struct exchange_result result = {0};
    struct endpoint address;
    int error = loopback_choose(&address);

    if (error == 0) {
        run_on(&address, &result);
        return result;
    }
    fail(&result.verdict, "loopback",
         "lo is down or firewalled, as even plain TCP fails on 127.0.0.1 and ::1",
         g_strerror(error));
    result.unreachable = error != ETIMEDOUT;
    return result;
}

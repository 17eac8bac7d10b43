#include "daemon/client/client.h"

#include "daemon/client/hand_off.h"

#include <errno.h>

enum {
    US_PER_MS = 1000,
};

struct clients {
    const struct config *config;
    struct handshakes handshakes;
    struct fast_open_cache *fast_open;
    GQueue connects;
};

static void on_progress(void *owner)
{
    struct connect *connect = owner;
    const struct client *machine = &connect->handshake->machine;

    if (machine->outcome == CLIENT_FAILED)
        connect_fail(connect, machine->reason, machine->error);
    else if (machine->outcome != CLIENT_PENDING)
        hand_off_begin(connect);
    else if (machine->final_port && !connect->told_port)
        connect_tell_port(connect, machine->final_port);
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

static enum reason consult_whitelist(struct whitelist *whitelist, struct client_plan *plan)
{
    static const enum reason reasons[] = {
        [HINT_LEGACY] = REASON_KNOWN_LEGACY,
        [HINT_BLOCKED] = REASON_KNOWN_BLOCKED,
        [HINT_UNSAFE] = REASON_KNOWN_UNSAFE,
    };
    struct whitelist_advice advice = whitelist_lookup(whitelist, &plan->peer);

    plan->whitelisted = advice.state == HINT_UPGRADED;
    plan->known_rtt_us = advice.rtt_us;
    return reasons[advice.state];
}

/* Fills in the socket's facts and the plan's peer, or says why there is to be no handshake. */
static enum reason admit(const struct clients *clients, const struct call *call,
                         struct socket_facts *facts, struct client_plan *plan)
{
    const struct config *config = clients->config;
    struct whitelist *whitelist = clients->handshakes.whitelist;

    if (!config->enabled && !(call->request.flags & REQUEST_EXPLICITLY))
        return REASON_HOST_OFF;
    if (call->request.mode == INSPACE_MODE_OFF)
        return REASON_OFF;
    if (clients->handshakes.veto)
        return clients->handshakes.veto;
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
    return whitelist ? consult_whitelist(whitelist, plan) : REASON_NONE;
}

static struct handshake *shake_hands(struct clients *clients, struct connect *connect,
                                     struct client_plan plan)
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
        .own.fast_open_cookie = fast_open_recall(clients->fast_open, &plan.peer),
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

    struct handshake *handshake = handshake_start(&clients->handshakes, &request);
    if (handshake || errno != EADDRNOTAVAIL || !request.own.fast_open)
        return handshake;

    /* An early reply needs one of the ports that may be bound. Without the cookie, none comes. */
    request.own.fast_open_cookie = (struct bytes){0};
    request.any_port = true;
    return handshake_start(&clients->handshakes, &request);
}

void clients_connect(struct clients *clients, struct call *call)
{
    static const struct call_events events = {on_want_port, on_payload, on_abandoned};
    struct socket_facts facts;
    struct client_plan plan = {0};
    enum reason reason = admit(clients, call, &facts, &plan);
    struct connect *connect = reason ? NULL : connect_new(&clients->connects, call, &facts, &plan);

    if (!connect) {
        connect_refuse(call, reason ? reason : REASON_NO_RESOURCES);
        return;
    }
    connect->fast_open = clients->fast_open;
    connect->handshake = shake_hands(clients, connect, plan);
    if (connect->handshake)
        call_keep_open(call, &events, connect);
    else
        connect_fail(connect, handshake_failure(errno), errno == EMSGSIZE ? EMSGSIZE : 0);
}

bool clients_receive(struct clients *clients, const struct segment *segment,
                     const struct arrival *arrival)
{
    return handshakes_receive(&clients->handshakes, segment, arrival->device);
}

void clients_receive_error(struct clients *clients, const struct icmp_error *error)
{
    handshakes_receive_error(&clients->handshakes, error);
}

void clients_veto(struct clients *clients, enum reason reason)
{
    clients->handshakes.veto = reason;
}

struct prober clients_prober(struct clients *clients)
{
    return prober_of(&clients->handshakes);
}

struct clients *clients_new(const struct client_needs *needs)
{
    struct clients *clients = g_new(struct clients, 1);

    *clients = (struct clients){
        .config = needs->config,
        .handshakes.loop = needs->loop,
        .handshakes.raw = needs->raw,
        .handshakes.holders = needs->holders,
        .handshakes.whitelist = needs->whitelist,
        .fast_open = fast_open_cache_new(),
    };
    handshakes_open(&clients->handshakes);
    return clients;
}

static void stop_connects(struct clients *clients)
{
    while (clients->connects.head) {
        struct connect *connect = clients->connects.head->data;
        bool began =
            connect->socket >= 0 || (connect->hand_off && hand_off_has_written(connect->hand_off));

        connect_fail(connect, REASON_NO_DAEMON, began ? ECONNRESET : 0);
    }
}

void clients_free(struct clients *clients)
{
    stop_connects(clients);
    handshakes_close(&clients->handshakes);
    fast_open_cache_free(clients->fast_open);
    g_free(clients);
}

#include "daemon/client/client.h"

#include "daemon/client/delivery.h"
#include "daemon/client/hand_off.h"
#include "daemon/client/lesson.h"

#include <errno.h>

enum {
    US_PER_MS = 1000,
    GRACE_MS = 300, /* most round trips */
};

struct clients {
    const struct config *config;
    struct identity *identity;
    struct handshakes handshakes;
    struct fast_open_cache *fast_open;
    GQueue connects;
};

/* The program's own socket would not send. Its connect will say why, if it has the same trouble. */
static void give_up_own_syn(struct connect *connect, int error)
{
    bool is_bound = connect->facts.local.port != 0 || connect->facts.port_range != 0;

    if (error == EBUSY)
        connect_fail_tampered(connect);
    else if (error == ENETUNREACH || error == EHOSTUNREACH)
        connect_decline(connect, REASON_UNREACHABLE);
    else if (error == EPERM || error == EACCES)
        connect_fail(connect, REASON_FORBIDDEN, error);
    else
        connect_decline(connect, is_bound ? REASON_EXPLICIT_PORT : REASON_HOST_RULES);
}

static void on_progress(void *owner)
{
    struct connect *connect = owner;
    const struct client *machine = &connect->handshake->machine;
    int error = connect->own_syn ? connect->own_syn->error : 0;

    if (machine->outcome == CLIENT_FAILED)
        connect_fail(connect, machine->reason, machine->error);
    else if (error != 0 && error != EMSGSIZE)
        give_up_own_syn(connect, error);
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

static void on_payload(void *owner, struct bytes payload)
{
    struct connect *connect = owner;
    void *copy = connect->has_payload ? NULL : g_try_malloc(payload.size);

    if (copy) { /* otherwise the reply says that none was taken */
        bytes_put(copy, payload);
        connect->payload = g_bytes_new_take(copy, payload.size);
    }
    connect->has_payload = true;
    if (!connect->handshake)
        return;

    /* The server may act on this SYN-U. Should we stop, the library must not send it again. */
    if (copy && connect->handshake->has_cookie && !connect_keep_socket(connect))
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

static bool has_window_scale(struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option))
        if (option.kind == OPTION_WINDOW_SCALE)
            return true;
    return false;
}

static bool can_encrypt(const struct clients *clients)
{
    return clients->identity && identity_is_loaded(clients->identity);
}

static enum reason admit_call(const struct clients *clients, const struct call *call)
{
    const struct config *config = clients->config;

    if (!config->enabled && !(call->request.flags & REQUEST_EXPLICITLY))
        return REASON_HOST_OFF;
    if (call->request.mode == INSPACE_MODE_OFF)
        return REASON_OFF;
    if (clients->handshakes.veto)
        return clients->handshakes.veto;
    if (call->user->connects >= config->calls_per_user)
        return REASON_DAEMON_FULL;
    return call->encryption.level > INSPACE_ENCRYPT_TRY && !can_encrypt(clients)
               ? REASON_NO_HOST_KEY
               : REASON_NONE;
}

/* Fills in the socket's facts, the plan's peer and who is to send, or says why nobody is. */
static enum reason admit_socket(const struct clients *clients, const struct call *call,
                                struct socket_facts *facts, struct client_plan *plan)
{
    struct rules *rules = clients->handshakes.rules;
    bool pristine = call->request.flags & REQUEST_PRISTINE;
    enum reason own_socket = (pristine ? inspect_pristine : inspect_client)(call->peeked, facts);

    if (own_socket != REASON_NONE && own_socket != REASON_EXPLICIT_PORT)
        return own_socket;
    if (call->request.flags & REQUEST_HAS_MAX_SEGMENT)
        inspect_max_segment(call->peeked, facts);
    plan->peer = endpoint_resolve(&call->request.peer, &facts->local);
    if (!can_reach(facts, &plan->peer))
        return REASON_UNSUPPORTED_SOCKET;
    if (config_excludes(clients->config, &plan->peer))
        return REASON_EXCLUDED;
    if (!own_socket && rules &&
        !rules_ignore_sender(rules, call_credentials(call).pid, endpoint_is_v4(&plan->peer)))
        own_socket = REASON_HOST_RULES;
    plan->one_port = own_socket != REASON_NONE;

    /* The kernel goes by the Outer option alone. */
    return has_window_scale(call->prefix) || has_window_scale(call->suffix) ? own_socket
                                                                            : REASON_NONE;
}

/* With a key, neither SYN data has payload or a Fast Open option, and the stream stays framed. */
static struct handshake_request request_of(const struct clients *clients, const struct call *call)
{
    static const struct handshake_events events = {.progress = on_progress};
    const struct control_request *asked = &call->request;
    bool encrypts = call->encryption.level != INSPACE_ENCRYPT_OFF;

    return (struct handshake_request){
        .user = call->user,
        .plan.syn_u = {asked->layout, call->prefix, call->suffix, {0}},
        .plan.handshake = asked->handshake,
        .plan.prefer = asked->prefer,
        .plan.requires_upgrade = connect_requires_upgrade(call),
        .plan.requires_key = call->encryption.level > INSPACE_ENCRYPT_TRY,
        .plan.awaits_payload = !encrypts && (asked->flags & REQUEST_AWAITS_PAYLOAD),
        .own.requests_switch =
            !(encrypts && can_encrypt(clients)) && asked->mode == INSPACE_MODE_HANDSHAKE,
        .own.fast_open = !encrypts && (asked->flags & REQUEST_FAST_OPEN),
        .events = &events,
    };
}

/* Completes the request as far as the socket and the whitelist can, or says why to stop. */
static enum reason admit(const struct clients *clients, const struct call *call,
                         struct socket_facts *facts, struct handshake_request *request)
{
    struct client_plan *plan = &request->plan;
    enum reason reason = admit_call(clients, call);

    if (reason || (reason = admit_socket(clients, call, facts, plan)))
        return reason;
    request->routing = inspect_routing(call->peeked, endpoint_is_v4(&plan->peer));
    if (!request->routing.device && endpoint_is_link_local(&plan->peer))
        request->routing.device = (int)call->request.scope_id;
    request->syn_retries = facts->syn_retries;
    request->timeout_ms = facts->timeout_ms;
    if (!clients->handshakes.whitelist)
        return REASON_NONE;

    struct setback_key subject = lesson_subject(plan, call->user->uid, request->routing.device);
    return lesson_recall(clients->handshakes.whitelist, &subject, plan);
}

static struct key_offer *key_offer_of(const struct clients *clients, const struct call *call)
{
    if (call->encryption.level == INSPACE_ENCRYPT_OFF || !can_encrypt(clients))
        return NULL;

    struct key_offer *offer = g_new0(struct key_offer, 1);
    offer->identity = clients->identity;
    offer->terms = &call->encryption;
    offer->uid = call_credentials(call).uid;
    offer->kem_policy = clients->config->post_quantum;
    return offer;
}

static struct handshake *shake_hands(struct clients *clients, struct connect *connect,
                                     struct handshake_request request)
{
    request.facts = &connect->facts;
    request.owner = connect;
    request.own_syn = connect->own_syn;
    request.key = connect->key = key_offer_of(clients, connect->call);
    if (request.own.fast_open)
        request.own.fast_open_cookie = fast_open_recall(clients->fast_open, &request.plan.peer);

    /* The server may act on this SYN-U, and falling back would then repeat its request. */
    if (request.own.fast_open_cookie.size > 0)
        request.plan.prefer = INSPACE_PREFER_SPACE;

    struct handshake *handshake = handshake_start(&clients->handshakes, &request);
    if (handshake || errno != EADDRNOTAVAIL || !request.own.fast_open)
        return handshake;

    /* An early reply needs one of the ports that may be bound. Without the cookie, none comes. */
    request.own.fast_open_cookie = (struct bytes){0};
    request.any_port = true;
    return handshake_start(&clients->handshakes, &request);
}

/* False if that has ended the connect. */
static bool take_own_socket(const struct clients *clients, struct connect *connect)
{
    if (!connect_keep_socket(connect))
        return false;

    int error = connect_open_own_syn(connect, clients->handshakes.holders);
    if (error != 0)
        give_up_own_syn(connect, error);
    return error == 0;
}

void clients_connect(struct clients *clients, struct call *call)
{
    static const struct call_events events = {on_want_port, on_payload, on_abandoned};
    struct socket_facts facts;
    struct handshake_request request = request_of(clients, call);
    enum reason reason = admit(clients, call, &facts, &request);
    struct connect *connect =
        reason ? NULL : connect_new(&clients->connects, call, &facts, &request.plan);

    if (!connect) {
        connect_refuse(call, reason ? reason : REASON_NO_RESOURCES);
        return;
    }
    if (request.plan.one_port && !take_own_socket(clients, connect))
        return;
    connect->fast_open = clients->fast_open;
    connect->handshake = shake_hands(clients, connect, request);
    if (!connect->handshake) {
        connect_fail(connect, handshake_failure(errno), errno == EMSGSIZE ? EMSGSIZE : 0);
        return;
    }
    if (connect->key)
        identity_refill_later(clients->identity);
    call_keep_open(call, &events, connect);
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
        .handshakes.rules = needs->rules,
        .identity = needs->identity,
        .fast_open = fast_open_cache_new(),
    };
    handshakes_open(&clients->handshakes);
    return clients;
}

/* The server may have its first write, so the library could not start again. */
static bool is_committed(const struct connect *connect)
{
    return connect->socket >= 0 && connect->payload;
}

static bool awaits_answer_to_write(const struct clients *clients)
{
    for (const GList *link = clients->connects.head; link; link = link->next) {
        const struct connect *connect = link->data;

        if (connect->handshake && is_committed(connect))
            return true;
    }
    return false;
}

void clients_finish(struct clients *clients)
{
    gint64 deadline = g_get_monotonic_time() + GRACE_MS * G_TIME_SPAN_MILLISECOND;
    gint64 left;

    while (awaits_answer_to_write(clients) && (left = deadline - g_get_monotonic_time()) > 0)
        raw_receive_now(clients->handshakes.raw, (int)(left / US_PER_MS) + 1);
}

static void stop_connects(struct clients *clients)
{
    while (clients->connects.head) {
        struct connect *connect = clients->connects.head->data;
        bool began =
            is_committed(connect) || (connect->delivery && delivery_has_written(connect->delivery));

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

/*
 * Which connection wins, and what is sent when nothing is heard.
 *
 * The SYN-U wins if it gets a SYN/ACK-U while it still can. Until then, word from the Ordinary
 * Connection only shortens the wait. Once it cannot, settle() decides by the Ordinary one alone.
 * An attempt on any other port than `final_port` cannot win, but still tells about server and path.
 */
#include "proto/client/race.h"

#include <errno.h>

enum {
    MS = 1000,
    SHORT_WHILE = 50 * MS, /* §2.1.2 */
    UNKNOWN_RTT = 500 * MS,
    UNKNOWN_SERVER_RTT = 250 * MS, /* less, so that a blocked path falls back within a second */
    KEM_PATIENCE = 300 * MS,
    KEM_PATIENCE_AFTER_RETRY = 3000 * MS,
    PROMPT_RETRIES = 3,
    INITIAL_RTO = 1000 * MS, /* RFC 6298 */
    MAX_RTO = 120000 * MS,
    SYN_U_TRANSMISSIONS = 3,
    ISN_STEP = 1 << 17, /* past all that an earlier SYN from the same port covered */
};

static uint64_t min64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static uint64_t max64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static void wait_for(struct client *client, uint64_t interval, uint64_t now)
{
    client->interval = min64(interval, MAX_RTO);
    client->timer = now + client->interval;
}

static void transmit(struct client *client, struct attempt *attempt, uint64_t now)
{
    attempt_options options;
    struct segment syn = attempt_syn(attempt, now, options);

    client->io->send(client->context, &syn);
}

void race_repeat(struct client *client, struct attempt *attempt, uint64_t now)
{
    if (attempt->repeated || client->outcome != CLIENT_PENDING)
        return;
    attempt->repeated = true;
    transmit(client, attempt, now);
    attempt->transmissions--;
    if (client->timer < now + client->interval) /* its answer gets the full time */
        client->timer = now + client->interval;
}

void race_abort(struct client *client, struct attempt *attempt)
{
    if (!attempt_is_open(attempt))
        return;

    struct segment reset = attempt_reset(attempt);
    client->io->send(client->context, &reset);
    attempt->state = ATTEMPT_CLOSED;
}

static bool has_usable_port(const struct client *client, const struct attempt *attempt)
{
    return !client->final_port || client->final_port == attempt->port.local.port;
}

bool race_syn_u_can_win(const struct client *client)
{
    return client->outcome == CLIENT_PENDING && attempt_is_open(&client->upgraded) &&
           has_usable_port(client, &client->upgraded);
}

static bool prefers_space(const struct client *client)
{
    return client->plan.prefer == INSPACE_PREFER_SPACE || client->plan.requires_upgrade ||
           client->plan.offers_key;
}

static void conclude(struct client *client, enum client_outcome outcome, enum reason reason)
{
    client->outcome = outcome;
    client->reason = reason;
    client->timer = client->port_timer = CLIENT_NEVER;
}

static void fail(struct client *client, enum reason reason, int error)
{
    race_abort(client, &client->upgraded);
    race_abort(client, &client->ordinary);
    client->error = error;
    conclude(client, CLIENT_FAILED, reason);
}

/* For a reset or an ICMP error. */
static void fail_with(struct client *client, int error)
{
    fail(client,
         error == ECONNREFUSED ? REASON_REFUSED
         : error == EMSGSIZE   ? REASON_OPTIONS_TOO_BIG
                               : REASON_UNREACHABLE,
         error);
}

static struct attempt new_attempt(const struct client *client, struct client_port port)
{
    const struct client_plan *plan = &client->plan;

    return (struct attempt){
        .port = port, .peer = plan->peer, .offer = plan->offer, .window = plan->window};
}

/* A port for a further SYN: a new one if possible, and otherwise that of an attempt that has
 * closed. */
static struct client_port next_port(struct client *client)
{
    const struct attempt *ordinary = &client->ordinary;
    struct client_port port;

    if (!client->final_port && client->io->reserve(client->context, &port))
        return port;
    port = client->final_port && client->final_port == ordinary->port.local.port
               ? ordinary->port
               : client->upgraded.port;
    /* Both attempts may have been on this port, and the later one is a step further on. */
    port.isn += client->upgraded.offer.inspace_u ? 2 * ISN_STEP : ISN_STEP;
    return port;
}

static void send_ordinary(struct client *client, struct client_port port, bool syn_o, uint64_t now)
{
    client->ordinary = new_attempt(client, port);
    client->ordinary.offer.inspace_o = client->sent_syn_o = syn_o;
    client->ordinary_error = 0;
    transmit(client, &client->ordinary, now);
    wait_for(client, INITIAL_RTO, now);
}

static void fall_back(struct client *client, uint64_t now)
{
    race_abort(client, &client->ordinary);
    send_ordinary(client, next_port(client), false, now);
}

static void wait_alone(struct client *client, uint32_t rtt_us, uint64_t now)
{
    uint32_t guess =
        client->plan.whitelisted || client->server_is_upgraded ? UNKNOWN_RTT : UNKNOWN_SERVER_RTT;

    wait_for(client, 2 * (uint64_t)(rtt_us ? rtt_us : guess) + SHORT_WHILE, now);
}

/* A.2.4: the server reset the SYN-O, so it is upgraded, and the path took the SYN-U's data. */
static void send_alternative(struct client *client, uint64_t now)
{
    uint32_t rtt_us = client->upgraded.rtt_us;

    client->upgraded = new_attempt(client, next_port(client));
    client->upgraded.offer.inspace_u = true;
    client->ordinary = (struct attempt){0};
    client->sent_syn_o = false;
    transmit(client, &client->upgraded, now);
    wait_alone(client, rtt_us, now);
}

/* A SYN-U that was given up may only have been slow, as it is through a splitter (§2.3.3). */
static uint64_t last_hope(const struct client *client, uint64_t now)
{
    uint64_t until = client->upgraded.last_sent_at + INITIAL_RTO;
    bool unheard = client->verdict == REASON_BLOCKED && client->upgraded.rtt_us == 0;

    return client->outcome == CLIENT_ORDINARY && unheard && now < until ? until : CLIENT_NEVER;
}

static void win_ordinary(struct client *client, uint64_t now)
{
    client->ordinary.state = ATTEMPT_WON;
    conclude(client, CLIENT_ORDINARY, client->verdict ? client->verdict : REASON_PORT_NEEDED);
    if (attempt_is_open(&client->upgraded)) /* its answer can still teach the whitelist */
        client->timer = now + max64(SHORT_WHILE, client->ordinary.rtt_us);
    else
        client->timer = last_hope(client, now);
}

static bool syn_o_was_reset(const struct client *client)
{
    return client->sent_syn_o && client->ordinary_error == ECONNREFUSED;
}

static void settle_closed(struct client *client, uint64_t now)
{
    int error = client->ordinary_error;

    if (!syn_o_was_reset(client))
        fail_with(client, error);
    else if (client->verdict == REASON_LEGACY) /* A.2.3: both aborted */
        send_alternative(client, now);
    else
        fall_back(client, now);
}

static void settle_unanswered(struct client *client, uint64_t now)
{
    const struct attempt *ordinary = &client->ordinary;
    bool server_is_there = client->verdict == REASON_LEGACY || client->verdict == REASON_UNSAFE;

    if (client->plan.requires_upgrade && server_is_there && !client->sent_syn_o) {
        fail(client, client->verdict, EPROTONOSUPPORT);
    } else if (client->plan.requires_key) {
        fail_with(client, client->upgraded_error);
    } else if (ordinary->state == ATTEMPT_IDLE ||
               (!has_usable_port(client, ordinary) && !client->sent_syn_o &&
                !client->plan.requires_upgrade)) {
        fall_back(client, now);
    } else if (ordinary->transmissions == 1) { /* its answer may be just behind */
        client->interval = INITIAL_RTO;
        client->timer = max64(ordinary->last_sent_at + INITIAL_RTO, now + SHORT_WHILE);
    }
}

/* The SYN-U cannot win. */
static void settle(struct client *client, uint64_t now)
{
    if (client->ordinary.state == ATTEMPT_CLOSED)
        settle_closed(client, now);
    else if (client->ordinary.state != ATTEMPT_ANSWERED)
        settle_unanswered(client, now);
    else if (client->plan.requires_upgrade)
        fail(client, client->verdict, EPROTONOSUPPORT);
    else if (has_usable_port(client, &client->ordinary))
        win_ordinary(client, now);
    else
        fall_back(client, now);
}

/* §4.3. Whatever is sent from here on uses the port that this names. */
static void answer_port_query(struct client *client, uint64_t now)
{
    bool ordinary_can_win = attempt_is_open(&client->ordinary) && !client->plan.requires_upgrade;
    bool contested = ordinary_can_win && race_syn_u_can_win(client);

    if (client->port_timer == CLIENT_NEVER || (contested && now < client->port_timer))
        return;
    client->port_timer = CLIENT_NEVER;
    client->final_port = (ordinary_can_win ? client->ordinary : client->upgraded).port.local.port;
    if (contested)
        settle(client, now);
}

void race_upgraded_answered(struct client *client, uint64_t now)
{
    client->server_is_upgraded = true;
    if (!race_syn_u_can_win(client)) { /* A.2.3: both successful */
        race_abort(client, &client->upgraded);
        race_upgraded_closed(client, REASON_PORT_NEEDED, now);
        return;
    }
    race_abort(client, &client->ordinary);
    client->upgraded.state = ATTEMPT_WON;
    conclude(client, CLIENT_UPGRADED, REASON_NONE);
}

void race_upgraded_closed(struct client *client, enum reason verdict, uint64_t now)
{
    client->upgraded.state = ATTEMPT_CLOSED;
    if (!client->verdict) /* an Alternative SYN-U's failure adds nothing to the first one's */
        client->verdict = verdict;
    if (client->outcome != CLIENT_PENDING) {
        client->timer = last_hope(client, now);
        return;
    }
    settle(client, now);
    answer_port_query(client, now);
}

static void give_up_syn_u(struct client *client, uint64_t now)
{
    race_abort(client, &client->upgraded);
    race_upgraded_closed(client, REASON_BLOCKED, now);
}

void race_ordinary_heard(struct client *client, uint64_t now)
{
    const struct attempt *ordinary = &client->ordinary;

    /* If the first Ordinary SYN was lost as well, the SYN-U's loss says nothing about the path. */
    if (ordinary->state == ATTEMPT_ANSWERED)
        client->path_carries_syn |= ordinary->transmissions == 1 || client->sent_syn_o ||
                                    client->upgraded.transmissions > 1;
    /* So it starts afresh, where giving up would cost the connection or its encryption. */
    if (ordinary->transmissions > 1 && (client->plan.requires_upgrade || client->plan.offers_key))
        client->syn_u_limit = client->upgraded.transmissions + SYN_U_TRANSMISSIONS;
    if (!race_syn_u_can_win(client))
        settle(client, now);
    else if (client->deferred && !prefers_space(client))
        give_up_syn_u(client, now);
    else
        wait_for(client, max64(SHORT_WHILE, ordinary->rtt_us), now);
    answer_port_query(client, now);
}

static size_t syn_u_capacity(const struct client_plan *plan)
{
    attempt_options options;
    size_t outer = options_padded_size(offer_put(&plan->offer, options).size);

    return plan->syn_data_max ? plan->syn_data_max
                              : plan->path_mss - size_min(outer, plan->path_mss);
}

size_t client_buffer_size(const struct client_plan *plan)
{
    size_t size = syn_data_size(&plan->syn_u);
    size_t capacity = syn_u_capacity(plan);

    if (size > capacity)
        return 0;
    return plan->awaits_payload ? size_min(size + FIRST_WRITE_MAX, capacity) : size;
}

static void send_syn_u(struct client *client, uint64_t now)
{
    struct client_plan *plan = &client->plan;

    client->upgraded.data = (struct bytes){
        plan->buffer, syn_data_encode(&plan->syn_u, plan->buffer, client_buffer_size(plan))};
    transmit(client, &client->upgraded, now);
}

/* Its octets differ, so it is another connection to the server, though from the same port. */
static void send_revised_syn_u(struct client *client, const struct bytes *token, uint64_t now)
{
    struct client_port port = client->upgraded.port;
    uint32_t rtt_us = client_rtt(client);

    race_abort(client, &client->upgraded);
    port.isn += ISN_STEP;
    client->plan.syn_u.suffix = client->io->revise(client->context, token);
    client->upgraded = new_attempt(client, port);
    client->syn_u_limit = SYN_U_TRANSMISSIONS;
    send_syn_u(client, now);
    wait_alone(client, rtt_us ? rtt_us : client->plan.known_rtt_us, now);
}

/* The server is upgraded, and only busy. So from here on the SYN-U is alone, and never given up. */
void race_retry(struct client *client, struct bytes token, uint64_t now)
{
    if (client->retries >= PROMPT_RETRIES && now - client->upgraded.first_sent_at < INITIAL_RTO) {
        client->upgraded.state = ATTEMPT_SENT; /* as if the answer were lost */
        return;
    }
    client->retries++;
    client->server_is_upgraded = true;
    race_abort(client, &client->ordinary);
    client->ordinary = (struct attempt){0};
    client->sent_syn_o = false;
    send_revised_syn_u(client, &token, now);
}

bool race_shrink(struct client *client, uint64_t now)
{
    if (!client->plan.can_shrink || client->shrank || !race_syn_u_can_win(client))
        return false;
    client->shrank = true;
    send_revised_syn_u(client, NULL, now);
    return true;
}

/* §2.1.1: the SYN-U, then the Ordinary SYN, back to back. */
static void send_syns(struct client *client, struct bytes payload, uint64_t now)
{
    struct client_plan *plan = &client->plan;
    size_t capacity = client_buffer_size(plan);
    struct client_port port;
    bool dual = !plan->whitelisted && !plan->one_port && !plan->requires_key &&
                client->io->reserve(client->context, &port);

    plan->syn_u.payload = bytes_take(&payload, capacity - syn_data_size(&plan->syn_u));
    client->started_at = now;
    send_syn_u(client, now);
    if (dual)
        send_ordinary(client, port, plan->handshake == INSPACE_HANDSHAKE_EXPLICIT, now);
    else
        wait_alone(client, plan->known_rtt_us, now);
}

void client_start(struct client *client, const struct client_plan *plan, const struct client_io *io,
                  void *context, uint64_t now)
{
    *client = (struct client){
        .plan = *plan,
        .io = io,
        .context = context,
        .final_port = plan->one_port ? plan->port.local.port : 0,
        .syn_u_limit = SYN_U_TRANSMISSIONS,
        .started_at = now,
        .port_timer = CLIENT_NEVER,
    };
    client->upgraded = new_attempt(client, plan->port);
    client_limit(client, CLIENT_SYN_RETRIES, 0);
    if (plan->awaits_payload)
        wait_for(client, (uint64_t)FIRST_WRITE_WAIT_MS * MS, now);
    else
        send_syns(client, (struct bytes){0}, now);
}

void client_limit(struct client *client, unsigned syn_retries, uint32_t timeout_ms)
{
    uint64_t interval = INITIAL_RTO;

    client->patience = 0;
    for (unsigned i = 0; i <= syn_retries; i++) {
        client->patience += interval;
        interval = min64(2 * interval, MAX_RTO);
    }
    if (timeout_ms > 0)
        client->patience = min64(client->patience, max64((uint64_t)timeout_ms * MS, INITIAL_RTO));
}

void client_offer_payload(struct client *client, struct bytes payload, uint64_t now)
{
    if (client->outcome == CLIENT_PENDING && client->upgraded.state == ATTEMPT_IDLE)
        send_syns(client, payload, now);
}

void client_want_port(struct client *client, uint64_t patience, uint64_t now)
{
    if (client->outcome != CLIENT_PENDING || client->final_port)
        return;
    client->port_timer = min64(client->port_timer, now + patience);
    answer_port_query(client, now);
}

/* A.2.2: a SYN-O is never repeated, in case its option is why nothing came back. */
static void retransmit(struct client *client, struct attempt *attempt, uint64_t now)
{
    attempt->offer.inspace_o = false;
    transmit(client, attempt, now);
    wait_for(client, 2 * client->interval, now);
}

/* A lone SYN-U met silence. It can still win, unless the Ordinary SYN has to take its port. */
static void send_deferred_syn(struct client *client, uint64_t now)
{
    struct client_port port;

    if (client->plan.one_port || (client->final_port && !client->plan.requires_upgrade) ||
        !client->io->reserve(client->context, &port)) {
        give_up_syn_u(client, now);
        return;
    }
    client->deferred = true;
    send_ordinary(client, port, false, now);
}

/* §2.1.2 and A.2.2. At most one SYN goes out. */
static void syn_u_timed_out(struct client *client, uint64_t now)
{
    enum attempt_state ordinary = client->ordinary.state;
    /* A listener that requires encryption resets an Ordinary SYN. */
    bool refused =
        ordinary == ATTEMPT_CLOSED && !syn_o_was_reset(client) && !client->plan.offers_key;
    bool never_gives_up = client->plan.requires_key || client->retries > 0;
    bool has_kem = client->plan.can_shrink && !client->shrank;
    bool repeats =
        never_gives_up || has_kem ||
        (prefers_space(client) && client->upgraded.transmissions < client->syn_u_limit && !refused);
    bool stays_alone = never_gives_up || (client->plan.one_port && repeats);

    if (has_kem && client->upgraded.transmissions > 1 &&
        now - client->upgraded.first_sent_at >=
            (client->retries ? KEM_PATIENCE_AFTER_RETRY : KEM_PATIENCE))
        race_shrink(client, now);
    else if (ordinary == ATTEMPT_IDLE && !stays_alone)
        send_deferred_syn(client, now);
    else if (repeats)
        retransmit(client, &client->upgraded, now);
    else if (ordinary == ATTEMPT_SENT)
        retransmit(client, &client->ordinary, now);
    else
        give_up_syn_u(client, now);
}

static uint64_t expiry(const struct client *client)
{
    return client->outcome == CLIENT_PENDING ? client->started_at + client->patience : CLIENT_NEVER;
}

uint64_t client_deadline(const struct client *client)
{
    return min64(min64(client->timer, client->port_timer), expiry(client));
}

void client_tick(struct client *client, uint64_t now)
{
    answer_port_query(client, now);
    if (now >= expiry(client)) {
        if (client->ordinary.state == ATTEMPT_ANSWERED) /* it was only waiting for the SYN-U */
            give_up_syn_u(client, now);
        if (client->outcome == CLIENT_PENDING)
            fail(client, REASON_TIMED_OUT, ETIMEDOUT);
    }
    if (now < client->timer)
        return;

    if (client->outcome != CLIENT_PENDING)
        give_up_syn_u(client, now);
    else if (client->upgraded.state == ATTEMPT_IDLE)
        send_syns(client, (struct bytes){0}, now);
    else if (race_syn_u_can_win(client))
        syn_u_timed_out(client, now);
    else
        retransmit(client, &client->ordinary, now);
}

void client_cancel(struct client *client)
{
    if (client->upgraded.state == ATTEMPT_WON)
        client->upgraded.state = ATTEMPT_ANSWERED;
    if (client->ordinary.state == ATTEMPT_WON)
        client->ordinary.state = ATTEMPT_ANSWERED;
    fail(client, client->reason, ECONNABORTED);
}

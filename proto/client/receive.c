/* Which segments count as answers, and what they say. */
#include "proto/client/race.h"
#include "proto/crypto/retry.h"

#include <errno.h>

static struct attempt *open_attempt_at(struct client *client, uint16_t port)
{
    if (attempt_is_open(&client->upgraded) && client->upgraded.port.local.port == port)
        return &client->upgraded;
    if (attempt_is_open(&client->ordinary) && client->ordinary.port.local.port == port)
        return &client->ordinary;
    return NULL;
}

static void close_attempt(struct client *client, struct attempt *attempt, int error, uint64_t now)
{
    if (attempt->state == ATTEMPT_SENT)
        attempt_heard(attempt, NULL, now);
    if (attempt == &client->upgraded) {
        if (error == EMSGSIZE && race_shrink(client, now))
            return;
        client->upgraded_error = error;
        race_upgraded_closed(client, error == EMSGSIZE ? REASON_OPTIONS_TOO_BIG : REASON_BLOCKED,
                             now);
        return;
    }
    attempt->state = ATTEMPT_CLOSED;
    client->ordinary_error = error;
    race_ordinary_heard(client, now);
}

/* RFC 9293 §3.10.7.3 before the SYN/ACK, and RFC 5961 §3.2 after it. */
static bool accepts_reset(const struct attempt *attempt, const struct segment *reset)
{
    if (attempt->state == ATTEMPT_ANSWERED)
        return reset->seq == attempt->answer.next;
    return (reset->flags & SEGMENT_ACK) && attempt_accepts(attempt, reset->ack);
}

/* All of the data; or, with an EchoCookie, no payload and nothing that lies behind it. */
static bool acknowledges_syn_u(const struct client *client, const struct syn_data *answer,
                               uint32_t ack)
{
    const struct attempt *attempt = &client->upgraded;
    const struct syn_data *syn_u = &client->plan.syn_u;

    if (!opening_has_echo_cookie(answer) || attempt->offer.inspace_u)
        return ack == attempt_end(attempt);
    if (syn_u->layout == INSPACE_LAYOUT_TAIL)
        return ack == attempt->port.isn + 1;
    return ack == attempt_end(attempt) - (uint32_t)syn_u->payload.size;
}

static void receive_on_upgraded(struct client *client, const struct segment *syn_ack, uint64_t now)
{
    struct attempt *attempt = &client->upgraded;
    struct syn_data answer;
    enum syn_data_verdict kind = syn_data_decode(syn_ack->data, &answer);
    struct bytes token;
    bool retries = kind == SYN_DATA_UPGRADED && attempt->data.size > 0 && client->plan.offers_key &&
                   race_syn_u_can_win(client) && retry_find(answer.suffix, &token);

    if (kind == SYN_DATA_OVERRUN || (kind == SYN_DATA_UPGRADED && !retries &&
                                     !acknowledges_syn_u(client, &answer, syn_ack->ack)))
        return;

    struct offer offer = offer_read(syn_ack->options, kind == SYN_DATA_UPGRADED ? &answer : NULL);
    if (!attempt_accepts_echo(attempt, &offer))
        return;
    attempt_heard(attempt, &offer, now);
    attempt_hold_answer(attempt, syn_ack, &offer);
    if (retries) {
        race_retry(client, token, now);
        return;
    }
    if (kind == SYN_DATA_UPGRADED) {
        attempt->answer.next += (uint32_t)syn_ack->data.size;
        client->answer = answer;
        client->answer_size = syn_ack->data.size;
        race_upgraded_answered(client, now);
        return;
    }
    /* §2.1.1: at once, before a legacy server can give our header to its application. */
    race_abort(client, attempt);
    race_upgraded_closed(
        client, syn_ack->ack == attempt->port.isn + 1 ? REASON_LEGACY : REASON_UNSAFE, now);
}

/* Any data on it goes unacknowledged, so the server sends it again. */
static void receive_on_ordinary(struct client *client, const struct segment *syn_ack, uint64_t now)
{
    struct attempt *attempt = &client->ordinary;
    struct offer offer = offer_read(syn_ack->options, NULL);

    if (attempt->state == ATTEMPT_ANSWERED || !attempt_accepts_echo(attempt, &offer))
        return;
    attempt_heard(attempt, &offer, now);
    attempt_hold_answer(attempt, syn_ack, &offer);
    race_ordinary_heard(client, now);
}

static bool is_winning_port(const struct client *client, uint16_t port)
{
    const struct attempt *winner =
        client->outcome == CLIENT_UPGRADED ? &client->upgraded : &client->ordinary;

    return (client->outcome == CLIENT_UPGRADED || client->outcome == CLIENT_ORDINARY) &&
           winner->port.local.port == port;
}

static void answer_with_reset(struct client *client, const struct segment *segment)
{
    struct segment reset = segment_reset(segment);

    client->io->send(client->context, &reset);
}

/* An answer to a SYN-U that was given up is too late to win, but not to correct the whitelist. */
static void hear_late_answer(struct client *client, const struct segment *syn_ack, uint64_t now)
{
    struct attempt *attempt = &client->upgraded;
    struct syn_data answer;

    if (client->timer == CLIENT_NEVER || client->verdict != REASON_BLOCKED ||
        attempt->rtt_us != 0 || syn_ack->destination.port != attempt->port.local.port ||
        !attempt_accepts(attempt, syn_ack->ack))
        return;

    enum syn_data_verdict kind = syn_data_decode(syn_ack->data, &answer);
    if (kind == SYN_DATA_UPGRADED && acknowledges_syn_u(client, &answer, syn_ack->ack))
        client->server_is_upgraded = true;
    else if (kind == SYN_DATA_ORDINARY && syn_ack->ack != attempt->port.isn + 1)
        client->verdict = REASON_UNSAFE;
    else
        return;
    attempt_heard(attempt, NULL, now);
    if (client->outcome != CLIENT_PENDING)
        client->timer = CLIENT_NEVER;
}

/* Precedence plays no part here, nor anywhere else (RFC 2873). */
void client_receive(struct client *client, const struct segment *segment, uint64_t now)
{
    uint16_t port = segment->destination.port;
    struct attempt *attempt = open_attempt_at(client, port);
    bool is_syn_ack = (segment->flags & SEGMENT_CONTROL) == (SEGMENT_SYN | SEGMENT_ACK);

    if (segment->flags & SEGMENT_RST) {
        if (attempt && accepts_reset(attempt, segment))
            close_attempt(client, attempt, ECONNREFUSED, now);
        return;
    }
    if (!(segment->flags & SEGMENT_ACK) || is_winning_port(client, port))
        return;

    if (!attempt || !attempt_accepts(attempt, segment->ack)) {
        /* RFC 9293 §3.5.1: the server has an older connection, which stood in the SYN's way. */
        answer_with_reset(client, segment);
        if (attempt && attempt->state == ATTEMPT_SENT && !is_syn_ack)
            race_repeat(client, attempt, now);
        else if (is_syn_ack)
            hear_late_answer(client, segment, now);
    } else if (is_syn_ack && attempt == &client->upgraded) {
        receive_on_upgraded(client, segment, now);
    } else if (is_syn_ack) {
        receive_on_ordinary(client, segment, now);
    }
}

/* As for the kernel's connect, any error that quotes the SYN ends it (RFC 5461 §4.1). */
void client_receive_error(struct client *client, const struct icmp_error *error, uint64_t now)
{
    struct attempt *attempt = open_attempt_at(client, error->source.port);

    if (!attempt || attempt->state != ATTEMPT_SENT || error->seq != attempt->port.isn)
        return;
    if (error->error != EMSGSIZE || attempt->data.size > 0)
        close_attempt(client, attempt, error->error, now);
}

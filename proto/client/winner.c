/* What a finished handshake has come to. */
#include "proto/client/client.h"

enum {
    SERVER_RTO_MIN_US = 500 * 1000, /* no server repeats a SYN/ACK unasked before this */
};

enum hint client_lesson(const struct client *client)
{
    if (client->verdict == REASON_UNSAFE)
        return HINT_UNSAFE;
    if (client->outcome == CLIENT_PENDING)
        return HINT_NONE;
    /* Where it took an Alternative SYN-U, a lone SYN-U would fail. */
    if (client->server_is_upgraded)
        return client->upgraded.offer.inspace_u ? HINT_NONE : HINT_UPGRADED;
    if (client->verdict == REASON_LEGACY)
        return HINT_LEGACY;
    return client->verdict == REASON_BLOCKED && client->path_carries_syn ? HINT_BLOCKED : HINT_NONE;
}

bool client_lost_kem(const struct client *client)
{
    return client->shrank && client->retries == 0 && client->outcome == CLIENT_UPGRADED &&
           client->upgraded.transmissions == 1;
}

uint32_t client_rtt(const struct client *client)
{
    return client->upgraded.rtt_us ? client->upgraded.rtt_us : client->ordinary.rtt_us;
}

/* The SYN-U as far as the server took it. */
static struct syn_data taken_syn_u(const struct client *client)
{
    const struct attempt *attempt = &client->upgraded;
    struct syn_data syn_u = client->plan.syn_u;

    if (attempt->offer.inspace_u)
        return (struct syn_data){0};
    if (attempt->answer.ack != attempt_end(attempt))
        syn_u.payload = (struct bytes){0};
    return syn_u;
}

struct client_winner client_winner(const struct client *client, uint64_t now)
{
    bool upgraded = client->outcome == CLIENT_UPGRADED;
    const struct attempt *attempt = upgraded ? &client->upgraded : &client->ordinary;
    struct syn_data syn = upgraded ? taken_syn_u(client) : (struct syn_data){0};
    attempt_options outer;
    struct offer ours = offer_read(offer_put(&attempt->offer, outer), &syn); /* §2.3.2.1 */
    struct client_winner winner = {
        .local = attempt->port.local,
        .terms = offer_agree(&ours, &attempt->answer.offer, &attempt->peer),
        .timestamp = attempt_timestamp(attempt, now),
        .send_next = attempt->answer.ack,
        .receive_next = attempt->answer.next,
        .send_window = attempt->answer.window,
    };
    uint32_t unit = 1U << winner.terms.receive_scale;

    winner.receive_window = (attempt->window + unit - 1) & ~(unit - 1);
    if (upgraded) {
        winner.syn = syn;
        winner.answer_size = client->answer_size;
        winner.answer = client->answer;
        winner.opening = opening_begin(&syn, &client->answer);
    }
    return winner;
}

bool client_may_be_answered_again(const struct client *client, uint64_t now)
{
    const struct attempt *attempt =
        client->outcome == CLIENT_UPGRADED ? &client->upgraded : &client->ordinary;

    return attempt->transmissions > 1 || now - attempt->first_sent_at >= SERVER_RTO_MIN_US;
}

void client_acknowledge(struct client *client, const struct client_winner *winner,
                        struct bytes frame)
{
    struct attempt *attempt =
        client->outcome == CLIENT_UPGRADED ? &client->upgraded : &client->ordinary;
    struct offer timestamps = {
        .timestamps = winner->terms.timestamps,
        .timestamp = winner->timestamp,
        .timestamp_echo = attempt->answer.offer.timestamp,
    };
    attempt_options options;
    struct segment ack = {
        .source = winner->local,
        .destination = attempt->peer,
        .seq = winner->send_next,
        .ack = winner->receive_next,
        .flags = frame.size > 0 ? SEGMENT_ACK | SEGMENT_PSH : SEGMENT_ACK,
        .window = (uint16_t)(winner->receive_window >> winner->terms.receive_scale),
        .options = offer_put(&timestamps, options),
        .data = frame,
    };

    attempt->state = ATTEMPT_CLOSED; /* it is the kernel's now */
    client->io->send(client->context, &ack);
}

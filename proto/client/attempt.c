#include "proto/client/attempt.h"

enum {
    US_PER_MS = 1000,
};

/* Always even: TCP_TIMESTAMP takes the lowest bit as a flag, and the clock must not step back. */
uint32_t attempt_timestamp(const struct attempt *attempt, uint64_t now)
{
    return (attempt->port.timestamp_offset + (uint32_t)(now / US_PER_MS)) & ~1U;
}

struct segment attempt_syn(struct attempt *attempt, uint64_t now, attempt_options options)
{
    if (attempt->transmissions++ == 0)
        attempt->first_sent_at = now;
    attempt->last_sent_at = now;
    attempt->state = ATTEMPT_SENT;
    attempt->offer.timestamp = attempt_timestamp(attempt, now);
    return (struct segment){
        .source = attempt->port.local,
        .destination = attempt->peer,
        .seq = attempt->port.isn,
        .flags = SEGMENT_SYN,
        .window = attempt->window,
        .options = offer_put(&attempt->offer, options),
        .data = attempt->data,
    };
}

/*
 * With no answer to go by, the end of the data is what an upgraded server expects next, and lies
 * within the window of a legacy one.
 */
struct segment attempt_reset(const struct attempt *attempt)
{
    return (struct segment){
        .source = attempt->port.local,
        .destination = attempt->peer,
        .seq = attempt->state == ATTEMPT_SENT ? attempt_end(attempt) : attempt->answer.ack,
        .flags = SEGMENT_RST,
    };
}

bool attempt_accepts(const struct attempt *attempt, uint32_t ack)
{
    return ack - (attempt->port.isn + 1) <= attempt->data.size;
}

bool attempt_accepts_echo(const struct attempt *attempt, const struct offer *answer)
{
    uint32_t first = attempt_timestamp(attempt, attempt->first_sent_at);

    return !attempt->offer.timestamps || !answer->timestamps || answer->timestamp_echo == 0 ||
           answer->timestamp_echo - first <= attempt->offer.timestamp - first;
}

void attempt_heard(struct attempt *attempt, const struct offer *answer, uint64_t now)
{
    uint64_t rtt = now - attempt->last_sent_at;

    /* The echo tells which transmission was answered. */
    if (answer && answer->timestamps && answer->timestamp_echo && attempt->offer.timestamps)
        rtt += (uint64_t)(attempt->offer.timestamp - answer->timestamp_echo) * US_PER_MS;
    attempt->rtt_us = rtt == 0 ? 1 : (uint32_t)size_min(rtt, UINT32_MAX);
}

void attempt_hold_answer(struct attempt *attempt, const struct segment *syn_ack,
                         const struct offer *offer)
{
    attempt->state = ATTEMPT_ANSWERED;
    attempt->answer.next = syn_ack->seq + 1;
    attempt->answer.ack = syn_ack->ack;
    attempt->answer.window = syn_ack->window;
    attempt->answer.offer = *offer;
}

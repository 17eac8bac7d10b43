#include "proto/client/leg.h"

enum {
    US_PER_MS = 1000,
};

/* Always even: TCP_TIMESTAMP takes the lowest bit as a flag, and the clock must not step back. */
uint32_t leg_timestamp(const struct leg *leg, uint64_t now)
{
    return (leg->port.timestamp_offset + (uint32_t)(now / US_PER_MS)) & ~1U;
}

struct segment leg_syn(struct leg *leg, uint64_t now, leg_options options)
{
    if (leg->transmissions++ == 0)
        leg->first_sent_at = now;
    leg->last_sent_at = now;
    leg->state = LEG_SENT;
    leg->offer.timestamp = leg_timestamp(leg, now);
    return (struct segment){
        .source = leg->port.local,
        .destination = leg->peer,
        .seq = leg->port.isn,
        .flags = SEGMENT_SYN,
        .window = leg->window,
        .options = offer_put(&leg->offer, options),
        .data = leg->data,
    };
}

/*
 * With no answer to go by, the end of the data is what an upgraded server expects next, and lies
 * within the window of a legacy one.
 */
struct segment leg_reset(const struct leg *leg)
{
    return (struct segment){
        .source = leg->port.local,
        .destination = leg->peer,
        .seq = leg->state == LEG_SENT ? leg_end(leg) : leg->answer.ack,
        .flags = SEGMENT_RST,
    };
}

bool leg_accepts(const struct leg *leg, uint32_t ack)
{
    return ack - (leg->port.isn + 1) <= leg->data.size;
}

bool leg_accepts_echo(const struct leg *leg, const struct offer *answer)
{
    uint32_t first = leg_timestamp(leg, leg->first_sent_at);

    return !leg->offer.timestamps || !answer->timestamps || answer->timestamp_echo == 0 ||
           answer->timestamp_echo - first <= leg->offer.timestamp - first;
}

void leg_heard(struct leg *leg, const struct offer *answer, uint64_t now)
{
    uint64_t rtt = now - leg->last_sent_at;

    /* The echo tells which transmission was answered. */
    if (answer && answer->timestamps && answer->timestamp_echo && leg->offer.timestamps)
        rtt += (uint64_t)(leg->offer.timestamp - answer->timestamp_echo) * US_PER_MS;
    leg->rtt_us = rtt == 0 ? 1 : (uint32_t)size_min(rtt, UINT32_MAX);
}

void leg_hold_answer(struct leg *leg, const struct segment *syn_ack, const struct offer *offer)
{
    leg->state = LEG_ANSWERED;
    leg->answer.next = syn_ack->seq + 1;
    leg->answer.ack = syn_ack->ack;
    leg->answer.window = syn_ack->window;
    leg->answer.offer = *offer;
}

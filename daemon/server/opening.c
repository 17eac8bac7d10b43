#include "daemon/server/opening.h"

#include "daemon/base/monitor.h"
#include "daemon/control/message.h"
#include "proto/gate.h"
#include "proto/server/cookie.h"

static bool answer_keeping_state(struct openings *openings, struct incoming *incoming,
                                 const struct syn_u *syn)
{
    struct listener *listener = incoming->ingress.listener;
    struct answer *answer = &openings->answer;

    if (!answer_syn_u(answer, &incoming->responder, syn))
        return false;
    answer->acceptance.early = answer->acceptance.early && children_admit_early(listener);
    return child_start(openings->children, &incoming->ingress, answer);
}

static bool answer_keeping_nothing(struct openings *openings, struct incoming *incoming,
                                   const struct syn_u *syn)
{
    if (!cookie_answer(&openings->answer, &incoming->responder, syn) ||
        !incoming_reply(incoming, &openings->answer.segment))
        return false;
    monitor_count(COUNTER_COOKIES_SENT, 1);
    return true;
}

static bool admit(struct openings *openings, struct incoming *incoming, const struct syn_u *syn)
{
    struct load load = incoming_load(incoming, openings->children, syn->segment);

    switch (pressure_admit(&incoming->ingress.listener->pressure, &load, incoming->responder.now)) {
    case ADMIT_WITH_STATE:
        return answer_keeping_state(openings, incoming, syn);
    case ADMIT_WITH_COOKIE:
        return answer_keeping_nothing(openings, incoming, syn);
    case ADMIT_WITH_EITHER:
        return answer_keeping_nothing(openings, incoming, syn) ||
               answer_keeping_state(openings, incoming, syn);
    default:
        return false;
    }
}

/* §2.3.3: a forwarder's listener answers nothing itself. False for any other. */
static bool hold_for_forwarder(const struct openings *openings, const struct incoming *incoming,
                               const struct segment *syn)
{
    const struct forwarder_hook *forwarder = &openings->forwarder;
    const struct ingress *ingress = &incoming->ingress;
    struct listener *listener = ingress->listener;
    struct control_reply reply;

    if (!listener->serving || !(listener->settings.flags & REQUEST_FORWARDS))
        return false;

    const struct downstream downstream = {listener->user, listener->socket.facts, ingress->routing,
                                          child_socket(ingress)};

    memset(&reply, 0, sizeof reply);
    reply.type = REPLY_HELD;
    reply.ticket = forwarder->hold(forwarder->context, &downstream, syn);
    if (!reply.ticket || !message_send_reply(listener->queue.current->fd, &reply, (struct bytes){0},
                                             (struct bytes){0}, -1))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
    return true;
}

/* Nobody is accepting just now. A client that could be served later will send it again. */
static void on_unserved_syn_u(struct openings *openings, const struct incoming *incoming,
                              const struct syn_u *syn, const struct arrival *arrival)
{
    const struct listener *listener = incoming->ingress.listener;

    if (!keyed_is_offered(syn) &&
        offer_demand(&openings->offers, incoming, syn->segment, uv_now(openings->loop)))
        return;
    if (listener_is_dormant(listener) && listener->activated)
        held_add(&openings->held, incoming, syn->segment, arrival);
}

static void on_syn_u(struct openings *openings, const struct syn_u *syn,
                     const struct arrival *arrival)
{
    struct child *child = child_find(openings->children, syn->segment);
    uint64_t now = uv_now(openings->loop);
    struct incoming incoming;

    if ((child && child_repeat(child, syn->segment)) ||
        offer_put_off_quickly(&openings->offers, syn, arrival, &openings->answer, now) ||
        !incoming_find(&incoming, openings->listeners, syn->segment, arrival))
        return;
    if (!incoming.ingress.listener->serving) {
        on_unserved_syn_u(openings, &incoming, syn, arrival);
        return;
    }
    monitor_count(COUNTER_SYN_US_RECEIVED, 1);
    if (hold_for_forwarder(openings, &incoming, syn->segment) ||
        offer_receive(&openings->offers, &incoming, syn, arrival, &openings->answer, now))
        return;
    if (!incoming_prepare(&incoming, syn->segment, now) || !admit(openings, &incoming, syn))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
}

static void on_syn_o(struct openings *openings, const struct segment *syn,
                     const struct arrival *arrival)
{
    struct segment reset = segment_reset(syn);
    struct incoming incoming;

    if (incoming_find(&incoming, openings->listeners, syn, arrival) &&
        !hold_for_forwarder(openings, &incoming, syn))
        incoming_reply(&incoming, &reset);
}

/* A gate has hidden it, unless it is exempt, and its client would wait for minutes. */
static void on_ordinary_syn(struct openings *openings, const struct segment *syn,
                            const struct arrival *arrival)
{
    struct incoming incoming;

    if (incoming_find(&incoming, openings->listeners, syn, arrival))
        offer_demand(&openings->offers, &incoming, syn, uv_now(openings->loop));
}

/* An echo that finds no room is not acknowledged, so its client goes on waiting. */
static void on_echo(struct openings *openings, const struct segment *echo,
                    const struct arrival *arrival)
{
    struct incoming incoming;
    uint64_t serial;

    if (!incoming_find(&incoming, openings->listeners, echo, arrival) ||
        !incoming.ingress.listener->serving ||
        !incoming_prepare(&incoming, echo, uv_now(openings->loop)))
        return;
    if (!cookie_accept(&openings->answer, &incoming.responder, echo, &serial) ||
        openings->spent_cookies[serial % SPENT_COOKIES] == serial) {
        monitor_count(COUNTER_COOKIES_REJECTED, 1);
        return;
    }
    if (offer_demand(&openings->offers, &incoming, echo, incoming.responder.now))
        return;

    struct load load = incoming_load(&incoming, openings->children, echo);
    pressure_answered(&incoming.ingress.listener->pressure);
    if (!load_has_room(&load)) {
        held_add(&openings->held, &incoming, echo, arrival);
    } else if (child_start(openings->children, &incoming.ingress, &openings->answer)) {
        openings->spent_cookies[serial % SPENT_COOKIES] = serial;
        monitor_count(COUNTER_COOKIES_ACCEPTED, 1);
    }
}

/* A gate lets an exempt peer's SYN through if it has no data, whatever its Outer options say. */
static bool is_judged_by_gate(struct openings *openings, const struct segment *syn,
                              const struct arrival *arrival)
{
    struct incoming incoming;

    return syn->data.size == 0 && listeners_gate_port(openings->listeners, syn->destination.port) &&
           incoming_find(&incoming, openings->listeners, syn, arrival) &&
           incoming.ingress.listener->gated;
}

void openings_receive(struct openings *openings, const struct segment *segment,
                      const struct arrival *arrival)
{
    struct syn_u syn;
    enum opening opening = opening_classify(segment, &syn);
    bool is_syn = (segment->flags & SEGMENT_CONTROL) == SEGMENT_SYN;

    if (is_syn && opening != OPENING_ORDINARY && is_judged_by_gate(openings, segment, arrival))
        opening = OPENING_ORDINARY;
    switch (opening) {
    case OPENING_SYN_U:
        on_syn_u(openings, &syn, arrival);
        break;
    case OPENING_SYN_O:
        on_syn_o(openings, segment, arrival);
        break;
    case OPENING_ECHO:
        on_echo(openings, segment, arrival);
        break;
    case OPENING_OVERRUN:
        monitor_count(COUNTER_BAD_SEGMENTS, 1);
        break;
    case OPENING_ORDINARY:
        if (is_syn && arrival->mark != GATE_KNOCK_MARK)
            on_ordinary_syn(openings, segment, arrival);
        break;
    }
}

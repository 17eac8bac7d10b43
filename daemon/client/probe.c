#include "daemon/client/probe.h"

#include <errno.h>

enum {
    PROBE_TIMEOUT_MS = 9 * 1000, /* time for three SYN-Us, and then an Ordinary SYN */
    KEY_TIMEOUT_MS = 4 * 1000,
    PROBE_BUFFER = 128 * 1024,
};

struct probe {
    struct handshakes *handshakes;
    struct probe_request request;
    struct probe_observer observer;
    struct handshake *handshake;
    uint64_t started_at;
    struct probe_result result;

    struct key_offer *offer; /* once the Dual Handshake is over */
    struct probe_encryption encryption;
};

static void note(struct probe *probe, enum probe_segment kind, uint16_t port, size_t data_size)
{
    struct probe_encryption *encryption = &probe->encryption;
    uint64_t now = handshake_now();

    if (probe->started_at == 0)
        probe->started_at = now;

    struct probe_step step = {(uint32_t)(now - probe->started_at), port, (uint16_t)data_size, kind};
    if (!probe->offer)
        probe->observer.step(probe->observer.context, &step);
    else if (encryption->step_count < PROBE_KEY_STEPS_MAX)
        encryption->steps[encryption->step_count++] = step;
}

static enum probe_segment classify(const struct segment *segment, bool sent)
{
    struct syn_data data;
    bool upgraded = syn_data_decode(segment->data, &data) != SYN_DATA_ORDINARY;

    if (segment->flags & SEGMENT_RST)
        return sent ? PROBE_RST_SENT : PROBE_RST_RECEIVED;
    if (sent)
        return upgraded ? PROBE_SYN_U : PROBE_SYN;
    return upgraded ? PROBE_SYN_ACK_U : PROBE_SYN_ACK;
}

static void on_segment(void *owner, const struct segment *segment, bool sent)
{
    if (segment->flags & (SEGMENT_SYN | SEGMENT_RST))
        note(owner, classify(segment, sent), (sent ? segment->source : segment->destination).port,
             segment->data.size);
}

static void on_icmp_error(void *owner, const struct icmp_error *error)
{
    note(owner, PROBE_ICMP, error->source.port, 0);
}

static void cancel(void *context)
{
    struct probe *probe = context;

    g_clear_pointer(&probe->handshake, handshake_release);
    g_clear_pointer(&probe->offer, key_offer_free);
    g_free(probe);
}

static void finish(struct probe *probe)
{
    bool upgraded = probe->result.state == HINT_UPGRADED;

    probe->observer.done(probe->observer.context, &probe->result,
                         upgraded ? &probe->encryption : NULL);
    cancel(probe);
}

static struct probe_result result_of(const struct client *machine)
{
    struct probe_result result = {
        .state = client_lesson(machine),
        .reason = machine->reason,
        .rtt_us = client_rtt(machine),
    };

    if (result.state == HINT_NONE)
        result.error = (uint16_t)machine->error;
    return result;
}

/* Judges the answer as a client under `trusted` would. Message 3 is never sent. */
static void hear_key(struct probe *probe, const struct client *machine)
{
    struct client_winner winner = client_winner(machine, handshake_now());
    struct key_report *key = &probe->encryption.key;
    struct key_outcome outcome;

    key_offer_conclude(probe->offer, &machine->plan.peer, &winner.syn, &winner.answer, &outcome);
    key->has_key = outcome.reason == REASON_NONE || outcome.refusal.has_key;
    key->peer = outcome.reply.peer;
    if (outcome.reason != REASON_NOT_ENCRYPTED)
        memcpy(key->refusal, outcome.refusal.text, sizeof key->refusal);
    probe->encryption.reason = key->has_key ? REASON_NONE : outcome.reason;
    explicit_bzero(&outcome, sizeof outcome);
}

static void conclude_offer(struct probe *probe, const struct client *machine)
{
    if (machine->outcome != CLIENT_UPGRADED) {
        probe->encryption.reason = machine->reason;
        return;
    }
    hear_key(probe, machine);
    probe->encryption.required = probe->result.state != HINT_UPGRADED;
    if (probe->encryption.required)
        probe->result = result_of(machine);
}

static void on_progress(void *owner);

/* False with errno set. */
static bool shake_hands(struct probe *probe)
{
    static const struct handshake_events events = {on_progress, on_segment, on_icmp_error};
    static const struct socket_facts facts = {.receive_buffer = PROBE_BUFFER};
    const struct handshake_request request = {
        .user = probe->request.user,
        .facts = &facts,
        .routing.device = (int)probe->request.scope_id,
        .plan.peer = endpoint_resolve(&probe->request.server, &facts.local),
        .plan.requires_upgrade = true,
        .plan.requires_key = probe->offer != NULL,
        .plan.known_rtt_us = probe->result.rtt_us,
        .key = probe->offer,
        .syn_retries = CLIENT_SYN_RETRIES,
        .timeout_ms = probe->offer ? KEY_TIMEOUT_MS : PROBE_TIMEOUT_MS,
        .events = &events,
        .owner = probe,
    };

    probe->started_at = 0;
    probe->handshake = handshake_start(probe->handshakes, &request);
    return probe->handshake != NULL;
}

/* False if there is no second handshake. */
static bool offer_key(struct probe *probe)
{
    static const struct encryption_terms terms = {.level = INSPACE_ENCRYPT_TRUSTED};
    const struct probe_request *request = &probe->request;

    if (probe->result.state != HINT_UPGRADED && probe->result.reason != REASON_REFUSED)
        return false;
    if (!identity_is_loaded(request->identity)) {
        probe->encryption.reason = REASON_NO_HOST_KEY;
        return false;
    }
    probe->offer = g_new0(struct key_offer, 1);
    probe->offer->identity = request->identity;
    probe->offer->terms = &terms;
    probe->offer->uid = request->user->uid;
    probe->offer->kem_policy = request->kem_policy;
    if (!shake_hands(probe))
        probe->encryption.reason = handshake_failure(errno);
    identity_refill_later(request->identity);
    return probe->handshake != NULL;
}

static void on_progress(void *owner)
{
    struct probe *probe = owner;
    struct client *machine = &probe->handshake->machine;

    if (machine->outcome == CLIENT_PENDING)
        return;
    if (probe->offer)
        conclude_offer(probe, machine);
    else
        probe->result = result_of(machine);
    client_cancel(machine);
    g_clear_pointer(&probe->handshake, handshake_release);
    if (probe->offer || !offer_key(probe))
        finish(probe);
}

static enum reason veto_of(const struct handshakes *handshakes, const struct probe_request *request)
{
    if (handshakes->veto)
        return handshakes->veto;

    /* A probe has no socket of its user's to send from. */
    return user_is_operator(request->user) ||
                   rules_ignore_user(handshakes->rules, endpoint_is_v4(&request->server))
               ? REASON_NONE
               : REASON_HOST_RULES;
}

static void *start(void *context, const struct probe_request *request,
                   const struct probe_observer *observer)
{
    struct probe *probe = g_new0(struct probe, 1);

    probe->handshakes = context;
    probe->request = *request;
    probe->observer = *observer;
    probe->result.reason = veto_of(probe->handshakes, request);
    if (!probe->result.reason && !shake_hands(probe))
        probe->result =
            (struct probe_result){.reason = handshake_failure(errno), .error = (uint16_t)errno};
    if (probe->handshake)
        return probe;
    finish(probe);
    return NULL;
}

struct prober prober_of(struct handshakes *handshakes)
{
    return (struct prober){start, cancel, handshakes};
}

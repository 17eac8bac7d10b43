#include "daemon/client/probe.h"

#include <errno.h>

enum {
    PROBE_TIMEOUT_MS = 9 * 1000, /* time for three SYN-Us, and then an Ordinary SYN */
    PROBE_BUFFER = 128 * 1024,
};

struct probe {
    struct handshake *handshake;
    struct probe_observer observer;
    uint64_t started_at;
};

static void note(struct probe *probe, enum probe_segment kind, uint16_t port, size_t data_size)
{
    uint64_t now = handshake_now();

    if (probe->started_at == 0)
        probe->started_at = now;

    struct probe_step step = {(uint32_t)(now - probe->started_at), port, (uint16_t)data_size, kind};
    probe->observer.step(probe->observer.context, &step);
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

    handshake_release(probe->handshake);
    g_free(probe);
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

static void on_progress(void *owner)
{
    struct probe *probe = owner;
    struct client *machine = &probe->handshake->machine;

    if (machine->outcome == CLIENT_PENDING)
        return;

    struct probe_observer observer = probe->observer;
    struct probe_result result = result_of(machine);
    client_cancel(machine);
    cancel(probe);
    observer.done(observer.context, &result);
}

static void *start(void *context, struct user *user, const struct endpoint *server,
                   uint32_t scope_id, const struct probe_observer *observer)
{
    static const struct handshake_events events = {on_progress, on_segment, on_icmp_error};
    static const struct socket_facts facts = {.receive_buffer = PROBE_BUFFER};
    struct handshakes *handshakes = context;
    enum reason veto = handshakes->veto;

    /* A probe has no socket of its user's to send from. */
    if (!veto && !user_is_operator(user) &&
        !rules_ignore_user(handshakes->rules, endpoint_is_v4(server)))
        veto = REASON_HOST_RULES;
    if (veto) {
        observer->done(observer->context, &(struct probe_result){.reason = veto});
        return NULL;
    }

    struct probe *probe = g_new0(struct probe, 1);
    probe->observer = *observer;
    probe->handshake =
        handshake_start(handshakes, &(struct handshake_request){
                                        .user = user,
                                        .facts = &facts,
                                        .routing.device = (int)scope_id,
                                        .plan.peer = endpoint_resolve(server, &facts.local),
                                        .plan.requires_upgrade = true,
                                        .syn_retries = CLIENT_SYN_RETRIES,
                                        .timeout_ms = PROBE_TIMEOUT_MS,
                                        .events = &events,
                                        .owner = probe,
                                    });
    if (probe->handshake)
        return probe;

    struct probe_result result = {.reason = handshake_failure(errno), .error = (uint16_t)errno};
    g_free(probe);
    observer->done(observer->context, &result);
    return NULL;
}

struct prober prober_of(struct handshakes *handshakes)
{
    return (struct prober){start, cancel, handshakes};
}

#include "daemon/base/monitor.h"

#include <glib.h>

static struct tallies tallies;
static monitor_watcher *current_watcher;
static void *current_context;
static bool paused;

void monitor_count(enum counter counter, int change)
{
    if (!paused)
        tallies.counters[counter] += change;
}

static void count_reason(int64_t *by_reason, unsigned reason)
{
    if (!paused && reason < REASON_COUNT)
        by_reason[reason]++;
}

static void count_connect(const struct handshake_report *report)
{
    monitor_count(COUNTER_LONE_SYN_US, report->lone != 0);
    if (report->outcome == OUTCOME_UPGRADED) {
        monitor_count(COUNTER_CONNECTS_UPGRADED, 1);
    } else if (report->outcome == OUTCOME_ORDINARY) {
        monitor_count(COUNTER_CONNECTS_ORDINARY, 1);
        count_reason(tallies.fallbacks, report->reason);
    } else {
        monitor_count(COUNTER_CONNECTS_FAILED, 1);
        count_reason(tallies.failures, report->reason);
    }
}

static void count_accept(const struct handshake_report *report)
{
    monitor_count(
        report->outcome == OUTCOME_UPGRADED ? COUNTER_ACCEPTS_UPGRADED : COUNTER_ACCEPTS_FAILED, 1);
}

static void count_encrypted(enum role role, const struct peer_identity *peer)
{
    monitor_count(role == ROLE_CLIENT ? COUNTER_CONNECTS_ENCRYPTED : COUNTER_ACCEPTS_ENCRYPTED, 1);
    monitor_count(COUNTER_POST_QUANTUM, peer->post_quantum != 0);
}

static void tell_watcher(const struct handshake_report *report, const struct peer_identity *peer,
                         const char *refusal)
{
    struct watched_handshake handshake = {.report = *report, .key.has_key = peer != NULL};

    if (peer)
        handshake.key.peer = *peer;
    if (refusal)
        g_strlcpy(handshake.key.refusal, refusal, sizeof handshake.key.refusal);
    current_watcher(current_context, &handshake);
}

void monitor_key_agreement(const struct handshake_report *report, const struct peer_identity *peer,
                           const char *refusal)
{
    (report->role == ROLE_CLIENT ? count_connect : count_accept)(report);
    if (peer && report->outcome == OUTCOME_UPGRADED)
        count_encrypted(report->role, peer);
    if (refusal)
        count_reason(tallies.refusals, report->reason);
    if (!paused && current_watcher)
        tell_watcher(report, peer, refusal);
}

void monitor_handshake(const struct handshake_report *report)
{
    monitor_key_agreement(report, NULL, NULL);
}

void monitor_listener_declined(enum reason reason)
{
    monitor_count(COUNTER_LISTENERS_DECLINED, 1);
    count_reason(tallies.fallbacks, reason);
}

const struct tallies *monitor_tallies(void)
{
    return &tallies;
}

void monitor_watch(monitor_watcher *watcher, void *context)
{
    current_watcher = watcher;
    current_context = context;
}

void monitor_pause(bool pause)
{
    paused = pause;
}

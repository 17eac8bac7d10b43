#include "daemon/base/monitor.h"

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

void monitor_handshake(const struct handshake_report *report)
{
    if (report->role == ROLE_CLIENT)
        count_connect(report);
    else if (report->outcome == OUTCOME_UPGRADED)
        monitor_count(COUNTER_ACCEPTS_UPGRADED, 1);
    else
        monitor_count(COUNTER_ACCEPTS_FAILED, 1);
    if (!paused && current_watcher)
        current_watcher(current_context, report);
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

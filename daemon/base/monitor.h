/* The process's counters for `inspace status`, and its events for `inspace watch`. */
#pragma once

#include "ipc/handshake.h"
#include "proto/reason.h"

/* id, public name, text. */
#define COUNTERS(X)                                                                                \
    X(CONNECTS_UPGRADED, "connects_upgraded", "connects upgraded")                                 \
    X(CONNECTS_ENCRYPTED, "connects_encrypted", "connects upgraded and encrypted")                 \
    X(CONNECTS_ORDINARY, "connects_ordinary", "connects that fell back")                           \
    X(CONNECTS_FAILED, "connects_failed", "connects failed")                                       \
    X(LONE_SYN_US, "lone_syn_us", "connects with a lone SYN-U")                                    \
    X(ACCEPTS_UPGRADED, "accepts_upgraded", "accepts upgraded")                                    \
    X(ACCEPTS_ENCRYPTED, "accepts_encrypted", "accepts upgraded and encrypted")                    \
    X(POST_QUANTUM, "post_quantum", "connects and accepts with post-quantum keys")                 \
    X(ACCEPTS_FAILED, "accepts_failed", "accepts never completed")                                 \
    X(LISTENERS_DECLINED, "listeners_declined", "listeners left legacy")                           \
    X(SYN_US_RECEIVED, "syn_us_received", "SYN-Us received")                                       \
    X(SYN_US_DROPPED, "syn_us_dropped", "SYN-Us dropped")                                          \
    X(COOKIES_SENT, "cookies_sent", "cookies sent")                                                \
    X(COOKIES_ACCEPTED, "cookies_accepted", "cookies accepted")                                    \
    X(COOKIES_REJECTED, "cookies_rejected", "cookies rejected")                                    \
    X(RETRIES_SENT, "retries_sent", "key agreements put off with Retry")                           \
    X(BAD_SEGMENTS, "bad_segments", "malformed segments")                                          \
    X(FORWARDED, "handshakes_forwarded", "handshakes forwarded")                                   \
    X(SESSIONS, "sessions", "sessions open")                                                       \
    X(CALLS, "calls", "connects under way")                                                        \
    X(LISTENERS, "listeners", "listeners served")                                                  \
    X(HALF_OPEN, "half_open", "half-open connections")

enum counter {
#define X(id, ...) COUNTER_##id,
    COUNTERS(X)
#undef X
    COUNTER_COUNT
};

struct tallies {
    int64_t counters[COUNTER_COUNT];
    int64_t fallbacks[REASON_COUNT]; /* connects and listeners left on plain TCP */
    int64_t failures[REASON_COUNT];  /* connects */
    int64_t refusals[REASON_COUNT];  /* servers and clients that this host turned away */
};

/* `change` is negative when something that was open ends. */
void monitor_count(enum counter counter, int change);

/*
 * Call once for each connect that is answered, declined ones too, and for each server handshake
 * that ends. It keeps the CONNECTS, LONE_SYN_US and ACCEPTS counters, and tells the watchers.
 */
void monitor_handshake(const struct handshake_report *report);

/*
 * The same, where encryption has a say. `peer` is NULL unless it has proved a key. `refusal` is
 * NULL unless this host turned the peer away, and then says why in one printable line.
 */
void monitor_key_agreement(const struct handshake_report *report, const struct peer_identity *peer,
                           const char *refusal);

void monitor_listener_declined(enum reason reason);

const struct tallies *monitor_tallies(void);

/* Sets the one function that hears of each handshake, or NULL. */
typedef void monitor_watcher(void *context, const struct watched_handshake *handshake);
void monitor_watch(monitor_watcher *watcher, void *context);

/* While it is paused, nothing is counted or reported. Whatever opens then must also end then. */
void monitor_pause(bool pause);

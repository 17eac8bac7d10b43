/*
 * What every process that holds a socket must agree on. It lives in shared memory, so dup, fork,
 * exec and descriptor passing all see one state.
 *
 * An *arena* is a memfd named SHARED_NAME: a `struct shared_arena`, then a sparse area for what is
 * too big for a slot (store.h). A slot may outlast its socket, so a reader from outside, such as
 * `inspace connections`, goes by `cookie`.
 */
#pragma once

#include "proto/endpoint.h"
#include "proto/framer.h"

#include <pthread.h>

#define SHARED_NAME "inspace"
#define SHARED_MAGIC 0x3165636170736E69ULL /* changes with the layout */

enum phase {
    PHASE_FREE,
    PHASE_FRESH,
    PHASE_DEFERRED,   /* said to be connected, while the SYN-U waits for a first write */
    PHASE_CONNECTING, /* the daemon is shaking hands */
    PHASE_RETRYING,   /* the kernel is, and the first write still has to follow */
    PHASE_FAILED,
    PHASE_ORDINARY, /* for good, even if it is disconnected and used again */
    PHASE_UPGRADED,
    PHASE_LISTENING,
};

/* What the program chose. An accepted socket starts with its listener's. */
struct choices {
    uint8_t mode; /* these four as in inspace.h */
    uint8_t handshake;
    uint8_t prefer;
    uint8_t layout;
    bool require;
    bool explicitly; /* the mode was set on this very socket */
    bool keep_framed;
    bool wants_options;
    bool fast_open; /* TCP_FASTOPEN_CONNECT */
    bool urgent_inline;
    bool has_timeouts;
    bool has_max_segment;   /* TCP_MAXSEG */
    bool peeks_onward;      /* SO_PEEK_OFF is not negative */
    uint32_t peek_offset;   /* and this is its value */
    int32_t low_water;      /* SO_RCVLOWAT */
    uint32_t timeout_ms[2]; /* to receive and to send, for a sandbox that will not let us ask */
};

enum urgent_flag {
    URGENT_NEXT = 1 << 0,       /* the next payload octet was seen to be urgent */
    URGENT_TAKEN = 1 << 1,      /* it was read out of band, and the program stands at its mark */
    URGENT_READ_AHEAD = 1 << 2, /* one further on was read out of band, so POLLPRI is down */
};

struct shared_receiver {
    pthread_mutex_t lock; /* also guards a handshake, and a listener's registration */
    struct deframer deframer;
    _Atomic uint64_t quiet; /* payload octets since the last option, either way */
    uint32_t queue_head;    /* of options, in the store */
    _Atomic uint32_t queue_size;
    int32_t raised_low_water;   /* the kernel's SO_RCVLOWAT, or 0 while that is 1 */
    uint8_t urgent;             /* enum urgent_flag */
    _Atomic uint8_t true_wakes; /* in a row: see peek_is_trusted */
    _Atomic bool distrusted;
    _Atomic bool ended; /* by shutdown or an error, so an early end is no fault */
    _Atomic bool bare;  /* the kernel can serve reads alone */
};

/* The write under way: see stream/journal.h. Its counts wrap. */
struct shared_journal {
    uint32_t written; /* to the kernel, as it counts, if `counting` */
    uint32_t start;   /* likewise, before this write */
    uint32_t head_size;
    struct framer opened;
    uint8_t message; /* enum switch_message */
    bool counting;
    _Atomic bool open;
};

struct shared_sender {
    pthread_mutex_t lock;
    struct framer framer;
    struct shared_journal journal;
    _Atomic uint64_t quiet;
    uint32_t unsent_offset; /* within the store */
    _Atomic uint32_t unsent_size;
    uint8_t unsent[FRAME_HEAD_EXTRA]; /* octets that we owe the kernel, if they fit here */
    _Atomic bool bare;
};

struct shared_handshake {
    _Atomic int64_t heard_at; /* from the daemon */
    int32_t pid;              /* that called connect */
    uint32_t scope_id;
    _Atomic bool port_known;
    bool said_connected;     /* connect returned 0 ahead of time */
    _Atomic bool unreported; /* connect has yet to return 0 */
};

struct shared_listener {
    uint64_t queue_cookie;           /* of the queue that goes with the attached filter, or 0 */
    _Atomic int64_t accepting_until; /* see accept.c */
    int32_t backlog;
    _Atomic bool filtered; /* ever, so its children may have inherited our filter */
};

struct shared_socket {
    _Alignas(64) _Atomic uint8_t phase;
    uint8_t reason; /* enum reason */
    uint8_t family;
    _Atomic bool nonblocking;
    _Atomic bool exported;  /* to another process, other than by fork */
    _Atomic bool pristine;  /* see REQUEST_PRISTINE */
    _Atomic bool stored;    /* the store has been written */
    _Atomic int error;      /* stands in for SO_ERROR */
    _Atomic uint32_t loans; /* a bit for each of the arena's that is of this socket */
    uint64_t cookie;        /* SO_COOKIE, from connect, listen or accept on */
    struct endpoint local;
    struct endpoint peer;
    struct choices choices;
    struct mode_switch mode_switch;
    struct shared_receiver receiver;
    struct shared_sender sender;
    struct shared_handshake handshake;
    struct shared_listener listener;

    bool has_own_suffix;
    uint16_t own_prefix_size;
    uint16_t own_suffix_size;
    bool peer_options_lost;
    uint16_t peer_prefix_size;
    uint16_t peer_suffix_size;
    uint8_t peer_options[128]; /* both lists, if they fit here */
};

_Static_assert(sizeof(struct shared_socket) <= 768, "a connection costs under 1 KiB in all");

/* See share/loan.h. Its counts wrap. */
struct shared_loan {
    pthread_mutex_t held; /* by the relay, for as long as it lives */
    _Atomic uint64_t cookie;
    _Atomic uint32_t asked; /* these two are futexes */
    _Atomic uint32_t answered;
    _Atomic bool recalled;    /* the next answer is to take the offer back */
    _Atomic uint32_t offered; /* octets at the front of the payload */
    _Atomic uint32_t taken;   /* of an offer that has ended, and still to be discarded */
    _Atomic uint32_t written; /* by the borrower, as of the last answer */
    _Atomic uint32_t sent;    /* of those */
};

enum {
    SHARED_SLOTS = 1024,
    SHARED_LOANS = 32,
};

struct shared_arena {
    uint64_t magic;
    struct shared_loan loans[SHARED_LOANS];
    struct shared_socket slots[SHARED_SLOTS];
};

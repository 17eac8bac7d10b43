/*
 * What every process that holds a socket must agree on. It lives in shared memory, so dup, fork,
 * exec and descriptor passing all see one state.
 *
 * An *arena* is a memfd named SHARED_NAME: a `struct shared_arena`, then a sparse area for what is
 * too big for a slot (preload/state/store.h). A slot may outlast its socket, so a reader from
 * outside, such as `inspace connections`, goes by `cookie`.
 */
#pragma once

#include "ipc/encryption.h"
#include "ipc/voucher.h"
#include "proto/endpoint.h"
#include "proto/framer.h"

#include <pthread.h>

#define SHARED_NAME "inspace"
#define SHARED_MAGIC 0x3465636170736E69ULL /* changes with the layout */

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
    uint8_t encrypt; /* enum inspace_encrypt */
    bool require;
    bool explicitly; /* the mode was set on this very socket */
    bool keep_framed;
    bool wants_options;
    bool fast_open; /* TCP_FASTOPEN_CONNECT */
    bool urgent_inline;
    bool has_timeouts;
    bool has_max_segment;   /* TCP_MAXSEG */
    bool has_peek_offset;   /* SO_PEEK_OFF is not negative */
    uint32_t peek_offset;   /* and this is what it was set to */
    int32_t low_water;      /* SO_RCVLOWAT */
    uint32_t timeout_ms[2]; /* to receive and to send, for a sandbox that will not let us ask */
};

enum urgent_flag {
    URGENT_NEXT = 1 << 0,       /* the next payload octet was seen to be urgent */
    URGENT_TAKEN = 1 << 1,      /* it was read out of band, and the program stands at its mark */
    URGENT_READ_AHEAD = 1 << 2, /* one further on was read out of band, so POLLPRI is down */
};

struct shared_status {
    _Atomic uint8_t phase;
    uint8_t reason; /* enum reason */
    uint8_t family;
    _Atomic bool exported; /* to another process, other than by fork */
    _Atomic int error;     /* in place of SO_ERROR */
};

struct shared_flags {
    _Atomic bool nonblocking;
    _Atomic bool pristine; /* see REQUEST_PRISTINE */
};

struct shared_ends {
    uint64_t cookie; /* SO_COOKIE, from connect, listen or accept on */
    struct endpoint local;
    struct endpoint peer;
    uint32_t scope_id;
};

struct shared_local_options {
    uint16_t prefix_size;
    uint16_t suffix_size;
    bool has_suffix;
};

struct shared_peer_options {
    uint16_t prefix_size;
    uint16_t suffix_size;
    bool lost;
    uint8_t octets[120]; /* both lists, if they fit here */
};

struct shared_switching {
    _Atomic uint64_t quiet_received; /* payload octets since the last option, either way */
    _Atomic uint64_t quiet_sent;
    struct mode_switch state;
};

struct shared_receiver {
    struct deframer deframer;
    int32_t raised_low_water; /* the kernel's SO_RCVLOWAT, or 0 while that is 1 */
    uint32_t peek_offset;     /* the program's SO_PEEK_OFF, as reads and peeks have moved it */
    bool drops_options;       /* while closing, with nobody left to take them */
    _Atomic bool distrusted;  /* see peek_is_trusted */
    _Atomic bool bare;        /* the kernel can serve reads alone */
};

/* Of options, in the store. */
struct shared_queue {
    uint32_t head;
    _Atomic uint32_t size;
};

struct shared_sender {
    struct framer framer;
    _Atomic bool bare; /* the kernel can serve writes alone */
};

/* The write under way. Its counts wrap. */
struct shared_journal {
    uint32_t written; /* to the kernel, as it counts, if `counting` */
    uint32_t start;   /* likewise, before this write */
    uint32_t head_size;
    struct framer opened;
    uint8_t message; /* enum switch_message */
    bool counting;
    _Atomic bool open;
};

/* Octets that we owe the kernel. */
struct shared_unsent {
    uint32_t offset;
    _Atomic uint32_t size;
    uint8_t octets[FRAME_HEAD_EXTRA]; /* if they fit here; else they are in the store */
};

struct shared_handshake {
    _Atomic int64_t heard_at; /* from the daemon */
    int32_t pid;              /* that called connect */
    _Atomic bool port_known;
    bool said_connected;     /* connect returned 0 ahead of time */
    _Atomic bool unreported; /* connect has yet to return 0 */
};

struct shared_listener {
    uint64_t queue_cookie; /* of the queue that goes with the attached filter, or 0 */
    int32_t backlog;
    _Atomic bool filtered; /* ever, so its children may have inherited our filter */
    bool activated;        /* see REQUEST_ACTIVATED */
    uint8_t demanded;      /* the highest level that a holder's environment has required */
};

/* Any module may read any part. Only the one named beside it, under preload/, may write it. */
struct shared_socket {
    _Alignas(64) struct shared_status status;  /* state/sock */
    struct choices choices;                    /* state/choices */
    struct shared_flags flags;                 /* state/choices */
    struct shared_local_options local_options; /* state/choices */
    _Atomic uint32_t relays; /* stream/relayed: a bit for each of the arena's that carries it */
    _Atomic bool moved;      /* state/move: this is only a stale copy */
    _Atomic bool stored;     /* state/store: the store has been written */
    _Atomic bool ended; /* stream/fault: by shutdown or an error, so an early end is no fault */
    uint8_t urgent;     /* stream/urgent: enum urgent_flag */
    _Atomic uint8_t true_wakes;        /* stream/peek: in a row */
    bool encrypted;                    /* stream/encryption: it has a shared_encryption */
    struct shared_switching switching; /* stream/switching */

    pthread_mutex_t receiver_lock;   /* state/sock */
    struct shared_receiver receiver; /* stream/receiver */
    struct shared_queue queue;       /* stream/queue */

    pthread_mutex_t sender_lock;   /* state/sock */
    struct shared_sender sender;   /* stream/sender */
    struct shared_journal journal; /* stream/journal */
    struct shared_unsent unsent;   /* stream/unsent */

    union {
        struct shared_peer_options peer_options; /* stream/peer_options: once it is upgraded */
        struct voucher voucher;                  /* open/listener: while it listens */
    };
    struct shared_ends ends;           /* state/ends */
    struct shared_handshake handshake; /* open/handshake */
    struct shared_listener listener;   /* open/listener */
    _Atomic int64_t accepting_until;   /* open/accept */
};

/* A mutex has 40 octets on x86-64. The 48 of aarch64 may take one more cache line. */
_Static_assert(sizeof(struct shared_socket) <= (sizeof(pthread_mutex_t) <= 40 ? 768 : 832),
               "a connection costs under 1 KiB in all");

struct shared_session {
    struct peer_identity peer;
    uint8_t id[HASH_SIZE];
    bool verifies_end; /* INSPACE_VERIFY_END */
};

/* Where one direction's next record stands. */
struct record_place {
    uint64_t number;
    uint32_t rekeys; /* before it */
    uint32_t since_rekey;
    bool ended; /* an End came before it */
};

struct shared_sealer {
    struct record_place place;
    struct record_place pending; /* once the write under way has gone */
};

struct shared_room {
    uint32_t credit; /* of the kernel's memory, that is surely free */
    uint32_t batch;  /* octets that are worth sealing at once, or 0 for any number */
};

struct shared_opener {
    struct record_place place;
    uint64_t urgent_taken; /* 1 more than the number of the record last read out of band */
    uint16_t options_done; /* of the held record */
    uint16_t payload_done;
    bool at_mark;   /* the program has come up to its urgent octet */
    bool past_mark; /* or has just taken that octet */
};

/* As of the last FIONREAD. */
struct shared_count {
    uint64_t received; /* by the kernel, or 0 */
    uint64_t end;      /* an offset in the payload */
};

/* Which ciphertext is held, and where there is a copy. */
struct shared_held {
    uint64_t version;
    uint64_t stored_version;
    _Atomic uint64_t exported_version;
    uint16_t size;
};

/*
 * Beside the slot of an encrypted connection, so that others do not pay for it. It is plain data,
 * with no key and no plaintext. Owners are as above.
 */
struct shared_encryption {
    struct shared_session session; /* stream/encryption */
    struct shared_sealer sealer;   /* stream/sealer */
    struct shared_room room;       /* stream/room */
    struct shared_opener opener;   /* stream/opener */
    struct shared_held held;       /* stream/held */
    struct shared_count count;     /* stream/record_peek */
    _Atomic uint32_t joining;      /* stream/holders */
};

/* Between a relay and the others who hold its socket: see preload/stream/relayed.h. Its counts
 * wrap. */
struct shared_relay {
    pthread_mutex_t held; /* by the relay, for as long as it lives */
    _Atomic uint64_t cookie;
    _Atomic uint32_t asked; /* these two are futexes */
    _Atomic uint32_t answered;
    _Atomic bool recalled;    /* the next answer is to take the offer back */
    _Atomic uint32_t offered; /* octets at the front of the payload */
    _Atomic uint32_t taken;   /* of an offer that has ended, and still to be discarded */
    _Atomic uint32_t written; /* by the program, as of the last answer */
    _Atomic uint32_t sent;    /* of those */
};

enum {
    SHARED_SLOTS = 1024,
    SHARED_RELAYS = 32,
};

struct shared_head {
    uint64_t magic;
    uint64_t slot_count; /* SHARED_SLOTS, or 1 in a single arena */
};

struct shared_arena {
    struct shared_head head;
    _Atomic uint32_t holders; /* these two as in preload/state/move.h */
    pthread_mutex_t mailbox_lock;
    struct shared_relay relays[SHARED_RELAYS];
    struct shared_socket slots[]; /* and then as many of struct shared_encryption */
};

static inline size_t shared_arena_size(size_t slot_count)
{
    return sizeof(struct shared_arena) +
           slot_count * (sizeof(struct shared_socket) + sizeof(struct shared_encryption));
}

static inline struct shared_encryption *shared_encryption_at(struct shared_arena *arena,
                                                             size_t slot_count, size_t slot)
{
    return (struct shared_encryption *)(arena->slots + slot_count) + slot;
}

/*
 * What the inspace command and the daemon say after CONTROL_ADMIN, in host order.
 *
 * Each message is an admin_header and an array of one type of item. A session has one request at a
 * time, and its replies end with ADMIN_DONE.
 */
#pragma once

#include "ipc/handshake.h"
#include "ipc/hints.h"
#include "proto/crypto/peer_names.h"
#include "proto/crypto/suite.h"

#include <stddef.h>

enum {
    ADMIN_VERSION = 1,
    ADMIN_BODY_MAX = 32768,
};

enum admin_type {
    ADMIN_DONE = 1, /* an admin_done. The same in every version */

    /* Requests */
    ADMIN_STATUS, /* answered with ADMIN_SUMMARY, _SELF_TEST, _IDENTITY and _COUNTERS */
    ADMIN_LIST,   /* answered with ADMIN_ENTRIES */
    ADMIN_SHOW,   /* an admin_server; answered with ADMIN_ENTRIES, if there is one */
    ADMIN_STAGE,  /* admin_entries, of which server, state and pinned count. HINT_NONE removes */
    ADMIN_COMMIT, /* applies all that is staged, or nothing; done once it is on disk */
    ADMIN_FLUSH,  /* removes learned entries; done once that is on disk */
    ADMIN_FLUSH_ALL,
    ADMIN_WATCH, /* answered at once with an empty ADMIN_WATCHED, and never done */
    ADMIN_PROBE, /* an admin_server; answered with ADMIN_STEPs, any _ENCRYPTION, and _RESULT */

    /* Replies */
    ADMIN_SUMMARY,    /* an admin_summary */
    ADMIN_COUNTERS,   /* admin_counters */
    ADMIN_ENTRIES,    /* admin_entries */
    ADMIN_HANDSHAKES, /* handshake_reports, from a daemon too old for ADMIN_WATCHED */
    ADMIN_LOST,       /* a uint64_t: handshakes that the watcher was too slow for */
    ADMIN_STEP,       /* a probe_step */
    ADMIN_RESULT,     /* a probe_result */
    ADMIN_SELF_TEST,  /* an admin_self_test */

    /* The host key and the peer list */
    ADMIN_KEY,         /* answered with ADMIN_PUBLIC_KEY */
    ADMIN_PEERS,       /* answered with ADMIN_PEER_LINES */
    ADMIN_ADD_PEER,    /* an admin_peer; done once it is on disk */
    ADMIN_REMOVE_PEER, /* the same, of which name and any key count */
    ADMIN_PUBLIC_KEY,  /* DH_SIZE octets */
    ADMIN_PEER_LINES,  /* characters, which join to make a peer list */

    /* Replies that tell of encryption */
    ADMIN_IDENTITY,   /* an admin_identity */
    ADMIN_WATCHED,    /* watched_handshakes */
    ADMIN_ENCRYPTION, /* a probe_encryption */
};

struct admin_header {
    uint32_t version;
    uint32_t type;
};

enum admin_verdict {
    ADMIN_OK,
    ADMIN_FAILED,
    ADMIN_DENIED,
};

struct admin_done {
    uint32_t verdict;
    uint32_t changed; /* entries */
    char message[504];
};

struct admin_server {
    struct endpoint endpoint;
    uint16_t unused;
    uint32_t scope_id;
};

/* Times are seconds of Unix time. */
struct admin_entry {
    struct endpoint server;
    uint8_t state; /* enum hint */
    uint8_t pinned;
    uint32_t rtt_us; /* 0 if unknown */
    uint32_t hits;
    uint32_t since;
    uint32_t expiry; /* unless pinned */
};

struct admin_peer {
    char name[PEER_NAME_MAX + 1];
    uint8_t key[DH_SIZE];
    uint8_t has_key;
    uint8_t nat;
    char from[4096]; /* NET,... or empty for any address. The most networks allowed fit */
};

struct admin_summary {
    char version[32];
    char storage_error[256]; /* empty while the whitelist is being saved */
    uint32_t pid;
    uint32_t uptime;
    uint32_t enabled;
    uint32_t exclusions;
    uint32_t entries; /* including expired ones that are still to be swept */
    uint32_t pins;
    uint32_t capacity;
    uint32_t evictions;
};

/* What came of the daemon's connection to itself. Until that passes, nothing is upgraded. */
struct admin_self_test {
    uint32_t passed;
    char step[28]; /* that failed */
    char error[224];
};

struct admin_identity {
    uint8_t key[DH_SIZE];
    char key_error[400];   /* why the host cannot encrypt, or "" */
    char peers_error[400]; /* why no peer is trusted, or "" */
    uint32_t peers;        /* names */
    uint32_t peer_keys;
    uint32_t has_kem;    /* its libcrypto has ML-KEM */
    uint32_t kem_policy; /* enum kem_policy */
};

enum admin_group {
    ADMIN_GROUP_COUNTERS,
    ADMIN_GROUP_FALLBACKS,
    ADMIN_GROUP_FAILURES,
    ADMIN_GROUP_REFUSALS,
};

struct admin_counter {
    int64_t value;
    uint32_t group;
    char name[32];
    char text[84];
};

struct admin_message {
    struct admin_header header;
    union {
        uint8_t body[ADMIN_BODY_MAX];
        struct admin_done done;
        struct admin_server server;
        struct admin_peer peer;
        struct admin_summary summary;
        struct admin_self_test self_test;
        struct admin_identity identity;
        struct probe_step step;
        struct probe_encryption encryption;
        struct probe_result result;
        uint64_t lost;
        struct admin_entry entries[ADMIN_BODY_MAX / sizeof(struct admin_entry)];
        struct admin_counter counters[ADMIN_BODY_MAX / sizeof(struct admin_counter)];
        struct handshake_report handshakes[ADMIN_BODY_MAX / sizeof(struct handshake_report)];
        struct watched_handshake watched[ADMIN_BODY_MAX / sizeof(struct watched_handshake)];
    };
    size_t count; /* of items. Not sent */
};

enum {
    ADMIN_MESSAGE_MAX = sizeof(struct admin_header) + ADMIN_BODY_MAX
};

/* Checks the `size` octets received into `message`, sets its count and ends its strings. */
bool admin_message_check(struct admin_message *message, size_t size);

/* Sends `count` items, and never raises SIGPIPE. False with errno set. */
bool admin_message_send(int fd, enum admin_type type, const void *items, size_t count);

/* The size of one item of a message of this type, or 0 if it has none. */
size_t admin_item_size(enum admin_type type);

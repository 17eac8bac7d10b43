/*
 * What encryption adds to the control protocol. Each part follows a message's option lists, and a
 * library that does not ask for encryption is sent none of them.
 */
#pragma once

#include "proto/crypto/peer_names.h"
#include "proto/crypto/suite.h"
#include "proto/network.h"

enum {
    ENCRYPTION_PEERS_SIZE = 4096, /* of INSPACE_PEERS, with its NUL */
    ENCRYPTION_NETWORKS_MAX = 256,
    REFUSAL_TEXT_SIZE = 400,
};

/* Followed by the networks of INSPACE_ONLY, those of INSPACE_EXCEPT, and INSPACE_PEERS. */
struct encryption_request {
    uint8_t level; /* enum inspace_encrypt, and not off */
    uint8_t wants_end;
    uint16_t only_count; /* these two of a listener: the peers that they leave out are exempt */
    uint16_t except_count;
    uint16_t peers_size; /* with its NUL, or 0 for any peer */
};

enum {
    ENCRYPTION_REQUEST_MAX = sizeof(struct encryption_request) + ENCRYPTION_PEERS_SIZE +
                             2 * sizeof(struct network) * ENCRYPTION_NETWORKS_MAX,
};

/* What a peer has proved or said. None of it is secret. */
struct peer_identity {
    uint8_t key[DH_SIZE];
    uint8_t post_quantum;
    uint8_t wants_end;
    uint8_t is_client;
    char name[PEER_NAME_MAX + 1]; /* in the peer list, or "" */
    char user[USER_NAME_MAX + 1]; /* a client's, or "". It may not be UTF-8 */
};

/* Follows REPLY_ENCRYPTED. Whoever has had a copy wipes it. */
struct encryption_reply {
    struct session_keys keys;
    struct peer_identity peer;
};

/* Follows REPLY_REFUSED. */
struct refusal {
    uint8_t has_key;
    struct peer_identity peer;
    char text[REFUSAL_TEXT_SIZE]; /* the cause, and the command that would trust the key */
};

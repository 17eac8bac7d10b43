/* Whether a key that a peer has proved is one that this host trusts, there and for that program. */
#pragma once

#include "common/peer_list.h"

enum trust_verdict {
    TRUST_ALLOWED,
    TRUST_LIST_UNUSABLE, /* malformed, unreadable or writable by others */
    TRUST_UNKNOWN_KEY,
    TRUST_OWN_KEY_ELSEWHERE, /* this host's key, from an address that is not this host's */
    TRUST_WRONG_ADDRESS,     /* outside the peer's --from */
    TRUST_WRONG_PORT,        /* a server on another port than was dialled, and not --nat */
    TRUST_NAME_NOT_LISTED,   /* in INSPACE_PEERS */
    TRUST_USER_NOT_LISTED,
};

struct trust_query {
    const uint8_t *key;
    struct endpoint peer; /* for a server, as it was dialled */
    bool peer_is_server;
    uint16_t listener_port; /* a server's Port field */
    const char *user;       /* a client's User field; NULL or "" if none */
    const char *names;      /* INSPACE_PEERS, or NULL for any peer */
};

struct trust_decision {
    enum trust_verdict verdict;
    char name[PEER_NAME_MAX + 1]; /* "" unless the key is known, and at an address of its own */
};

struct trust;

/* For the peer list of a state directory. */
struct trust *trust_new(const char *directory, const uint8_t host_key[DH_SIZE]);
void trust_free(struct trust *trust);

/*
 * Judges by the list as it is on disk now, which costs two stats while that is unchanged. The
 * host's own key does not depend on the list.
 */
struct trust_decision trust_decide(struct trust *trust, const struct trust_query *query);

/* A refusal that was just decided, with the command that would lift it. One printable line. */
char *trust_explain(const struct trust *trust, const struct trust_query *query,
                    const struct trust_decision *decision);

/* The list as it is on disk now, until the next call on `trust`. NULL if it is unusable. */
const struct peer_list *trust_peers(struct trust *trust, GError **error);

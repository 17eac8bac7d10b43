/*
 * The text of the peer list:
 *
 *   version 1
 *   NAME KEY [from NET,...] [nat]   # comment
 *
 * A name may have several keys, but a key has one name. Words and names are in any letter case.
 */
#pragma once

#include "common/key_text.h"
#include "proto/crypto/peer_names.h"
#include "proto/network.h"

enum {
    PEER_LIST_VERSION = 1,
    PEER_NETWORKS_MAX = 64,
};

struct peer {
    char name[PEER_NAME_MAX + 1];
    uint8_t key[DH_SIZE];
    bool nat;
    char *from;       /* NET,... or NULL for any address */
    GArray *networks; /* the same */
    unsigned line;
};

struct peer_list {
    GPtrArray *peers; /* in the file's order. A line that is repeated is here twice */
    GHashTable *by_key;
};

/* False, with the cause, unless a peer may have this name. */
bool peer_check_name(const char *name, GError **error);

/* Checks each part. `from` may be NULL. */
struct peer *peer_new(const char *name, const uint8_t key[DH_SIZE], const char *from, bool nat,
                      GError **error);
void peer_free(struct peer *peer);

bool peer_may_be_at(const struct peer *peer, const struct endpoint *address);

/* Whether the two would be written as the same line. */
bool peer_equal(const struct peer *a, const struct peer *b);

/* Its line, with no ending. */
char *peer_format(const struct peer *peer);

/* All or nothing. An error begins "NAME:LINE: ". */
struct peer_list *peer_list_parse(const char *name, GBytes *contents, GError **error);
void peer_list_free(struct peer_list *list);

const struct peer *peer_list_find(const struct peer_list *list, const uint8_t key[DH_SIZE]);

typedef struct peer Peer;
typedef struct peer_list PeerList;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Peer, peer_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(PeerList, peer_list_free)

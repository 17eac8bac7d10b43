/* The names of peers, and lists of [USER@]NAME as INSPACE_PEERS has them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define PEER_NAME_SELF "localhost"
#define PEER_NAME_RULE                                                                             \
    "a name is 1 to 63 letters, digits, dots, hyphens and underscores, and begins with a letter "  \
    "or digit"

enum {
    PEER_NAME_MAX = 63,
};

enum peer_names_match {
    PEER_NAMES_OTHER_NAME,
    PEER_NAMES_OTHER_USER, /* the name is there, but only with other users */
    PEER_NAMES_MATCH,
};

bool peer_name_is_valid(const char *name, size_t size);

/* Returns NULL, or what is wrong. Spaces may surround an item, and no item may be empty. */
const char *peer_names_check(const char *list);

/*
 * Names match in any letter case, and users exactly. `user` is "" for a client that gave none, and
 * NULL for a server, to which USER@ does not apply. A malformed list matches nothing.
 */
enum peer_names_match peer_names_match(const char *list, const char *name, const char *user);

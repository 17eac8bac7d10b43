/* What a peer has proved or said, for people and for scripts. Its user's name is the peer's text.
 */
#pragma once

#include "cli/output.h"
#include "ipc/encryption.h"

/* The members post_quantum, key, name and user. `peer` may be NULL. */
void put_peer_identity(JsonBuilder *builder, const struct peer_identity *peer);

/* "encrypted", and whether that is post-quantum. */
const char *peer_protection(const struct peer_identity *peer);

/* "key KEY, name NAME, user USER", without what is not known. It is safe on a terminal. */
char *peer_describe(const struct peer_identity *peer);

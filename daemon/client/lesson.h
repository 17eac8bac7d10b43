/* What earlier handshakes say of a connect, and what its own teaches: to the whitelist, or less
 * widely. */
#pragma once

#include "daemon/whitelist/whitelist.h"
#include "proto/client/client.h"

/* Whose SYN-U it is, and of what sort. */
struct setback_key lesson_subject(const struct client_plan *plan, uid_t uid, int device);

/* Notes in the plan what is known, or returns why no SYN-U is to be sent. */
enum reason lesson_recall(struct whitelist *whitelist, const struct setback_key *subject,
                          struct client_plan *plan);

void lesson_teach(struct whitelist *whitelist, const struct setback_key *subject, enum hint lesson,
                  const struct client *machine);

/* Whether the path to this server lately lost a SYN-U for the size of its KEM key. */
bool lesson_kem_is_lost(const struct whitelist *whitelist, const struct endpoint *server);

/* Between the files of the handshake: what follows once an attempt has heard something. */
#pragma once

#include "proto/client/client.h"

/* Resets the attempt, if it is open. */
void race_abort(struct client *client, struct attempt *attempt);

/* Sends the latest SYN again at once, as that one was not lost. At most once for an attempt. */
void race_repeat(struct client *client, struct attempt *attempt, uint64_t now);

bool race_syn_u_can_win(const struct client *client);

/* The Upgraded Connection has its SYN/ACK-U. */
void race_upgraded_answered(struct client *client, uint64_t now);

/* The Upgraded Connection is over, for `verdict`. */
void race_upgraded_closed(struct client *client, enum reason verdict, uint64_t now);

/* The Ordinary Connection has its SYN/ACK, or has closed. */
void race_ordinary_heard(struct client *client, uint64_t now);

/* Each sends a new SYN-U: with a Retry's token, or if it can, without the KEM key. */
void race_retry(struct client *client, struct bytes token, uint64_t now);
bool race_shrink(struct client *client, uint64_t now);

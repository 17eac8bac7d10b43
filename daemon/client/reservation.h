/* The ports that handshakes hold, by which their segments find them. */
#pragma once

#include "daemon/net/holder.h"
#include "daemon/net/raw.h"

struct reservation {
    struct holder holder;
    void *owner;
    bool overheard;
};

struct reservations *reservations_new(struct raw *raw);
void reservations_free(struct reservations *table);

/* The latest with these ends, or NULL. */
struct reservation *reservations_find(const struct reservations *table,
                                      const struct endpoint *local, const struct endpoint *peer);

void reservations_add(struct reservations *table, struct reservation *reservation);
void reservations_remove(struct reservations *table, struct reservation *reservation);

/*
 * Whether all that is sent to these ports is heard, and not just SYN/ACKs and RSTs. It is slow to
 * change, and past a limit on ports it does nothing.
 */
void reservations_overhear(struct reservations *table, struct reservation *reservations,
                           unsigned count, bool overheard);

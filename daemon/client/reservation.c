#include "daemon/client/reservation.h"

#include "proto/filter.h"

#include <glib.h>

struct reservations {
    struct raw *raw;
    GHashTable *by_ends;  /* a set */
    GArray *overheard[2]; /* of local ports, by "is IPv4" */
};

static guint hash_ends(gconstpointer key)
{
    const struct holder *holder = &((const struct reservation *)key)->holder;

    return endpoint_hash(&holder->peer) + holder->local.port;
}

static gboolean same_ends(gconstpointer a, gconstpointer b)
{
    const struct holder *first = &((const struct reservation *)a)->holder;
    const struct holder *second = &((const struct reservation *)b)->holder;

    return endpoint_equal(&first->local, &second->local) &&
           endpoint_equal(&first->peer, &second->peer);
}

struct reservations *reservations_new(struct raw *raw)
{
    struct reservations *table = g_new(struct reservations, 1);

    table->raw = raw;
    table->by_ends = g_hash_table_new(hash_ends, same_ends);
    for (size_t i = 0; i < G_N_ELEMENTS(table->overheard); i++)
        table->overheard[i] = g_array_new(false, false, sizeof(uint16_t));
    return table;
}

void reservations_free(struct reservations *table)
{
    for (size_t i = 0; i < G_N_ELEMENTS(table->overheard); i++)
        g_array_unref(table->overheard[i]);
    g_hash_table_destroy(table->by_ends);
    g_free(table);
}

struct reservation *reservations_find(const struct reservations *table,
                                      const struct endpoint *local, const struct endpoint *peer)
{
    struct reservation key = {.holder = {.local = *local, .peer = *peer}};

    return g_hash_table_lookup(table->by_ends, &key);
}

void reservations_add(struct reservations *table, struct reservation *reservation)
{
    g_hash_table_add(table->by_ends, reservation);
}

void reservations_remove(struct reservations *table, struct reservation *reservation)
{
    if (g_hash_table_lookup(table->by_ends, reservation) == reservation)
        g_hash_table_remove(table->by_ends, reservation);
}

static void remove_port(GArray *ports, uint16_t port)
{
    unsigned at = 0;

    while (g_array_index(ports, uint16_t, at) != port)
        at++;
    g_array_remove_index_fast(ports, at);
}

void reservations_overhear(struct reservations *table, struct reservation *reservations,
                           unsigned count, bool overheard)
{
    bool ipv4 = endpoint_is_v4(&reservations->holder.peer);
    GArray *ports = table->overheard[ipv4];
    unsigned before = ports->len;

    for (struct reservation *at = reservations; at < reservations + count; at++) {
        if (at->overheard == overheard || (overheard && ports->len == FILTER_MAX_PORTS))
            continue;
        at->overheard = overheard;
        if (overheard)
            g_array_append_val(ports, at->holder.local.port);
        else
            remove_port(ports, at->holder.local.port);
    }
    if (ports->len != before)
        raw_overhear(table->raw, ipv4, (const uint16_t *)ports->data, ports->len);
}

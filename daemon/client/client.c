#include "daemon/client/clients.h"
#include "daemon/client/fast_open.h"
#include "daemon/client/handshake.h"
#include "daemon/forward/forward.h"
#include "daemon/net/raw.h"
#include "proto/filter.h"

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

static struct handshake *find(const struct clients *clients, const struct endpoint *local,
                              const struct endpoint *peer)
{
    struct reservation key = {.holder = {.local = *local, .peer = *peer}};
    const struct reservation *found = g_hash_table_lookup(clients->reservations, &key);

    return found ? found->handshake : NULL;
}

static void on_segment(void *context, const struct segment *segment, const struct arrival *arrival)
{
    const struct clients *clients = context;
    struct handshake *handshake = find(clients, &segment->destination, &segment->source);

    if (handshake)
        handshake_receive(handshake, segment, arrival->device);
    else
        forward_hear_target(clients->daemon->forwards, segment, arrival->device);
}

static void on_icmp_error(void *context, const struct icmp_error *error)
{
    struct handshake *handshake = find(context, &error->source, &error->destination);

    if (handshake)
        handshake_receive_error(handshake, error);
}

static void remove_port(GArray *ports, uint16_t port)
{
    unsigned at = 0;

    while (g_array_index(ports, uint16_t, at) != port)
        at++;
    g_array_remove_index_fast(ports, at);
}

void clients_overhear(struct clients *clients, struct reservation *reservations, unsigned count,
                      bool overheard)
{
    bool ipv4 = endpoint_is_v4(&reservations->holder.peer);
    GArray *ports = clients->overheard[ipv4];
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
        raw_overhear(clients->daemon->raw, ipv4, (const uint16_t *)ports->data, ports->len);
}

struct clients *clients_new(struct daemon *daemon)
{
    struct clients *clients = g_new0(struct clients, 1);

    clients->daemon = daemon;
    clients->holders = holders_new(users_spare_descriptors(daemon->users));
    clients->fast_open = fast_open_cache_new();
    clients->reservations = g_hash_table_new(hash_ends, same_ends);
    for (size_t i = 0; i < G_N_ELEMENTS(clients->overheard); i++)
        clients->overheard[i] = g_array_new(false, false, sizeof(uint16_t));
    raw_set_handler(daemon->raw, RAW_CLIENT,
                    (struct raw_handler){on_segment, on_icmp_error, clients});
    return clients;
}

void clients_free(struct clients *clients)
{
    connects_stop(clients);
    handshakes_stop(clients);
    raw_set_handler(clients->daemon->raw, RAW_CLIENT, (struct raw_handler){0});
    for (size_t i = 0; i < G_N_ELEMENTS(clients->overheard); i++)
        g_array_unref(clients->overheard[i]);
    g_hash_table_destroy(clients->reservations);
    fast_open_cache_free(clients->fast_open);
    holders_free(clients->holders);
    g_free(clients);
}

#include "daemon/client/clients.h"
#include "daemon/client/fast_open.h"
#include "daemon/client/handshake.h"
#include "daemon/net/raw.h"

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
    struct handshake *handshake = find(context, &segment->destination, &segment->source);

    if (handshake)
        handshake_receive(handshake, segment, arrival->device);
}

static void on_icmp_error(void *context, const struct icmp_error *error)
{
    struct handshake *handshake = find(context, &error->source, &error->destination);

    if (handshake)
        handshake_receive_error(handshake, error);
}

struct clients *clients_new(struct daemon *daemon)
{
    struct clients *clients = g_new0(struct clients, 1);

    clients->daemon = daemon;
    clients->holders = holders_new(users_spare_descriptors(daemon->users));
    clients->fast_open = fast_open_cache_new();
    clients->reservations = g_hash_table_new(hash_ends, same_ends);
    raw_set_handler(daemon->raw, RAW_CLIENT,
                    (struct raw_handler){on_segment, on_icmp_error, clients});
    return clients;
}

void clients_free(struct clients *clients)
{
    connects_stop(clients);
    handshakes_stop(clients);
    raw_set_handler(clients->daemon->raw, RAW_CLIENT, (struct raw_handler){0});
    g_hash_table_destroy(clients->reservations);
    fast_open_cache_free(clients->fast_open);
    holders_free(clients->holders);
    g_free(clients);
}

#include "daemon/server/server.h"

#include "daemon/server/dormant.h"
#include "daemon/server/opening.h"

#include <errno.h>

struct server {
    struct listeners listeners;
    struct children *children;
    struct dormancy dormancy;
    struct openings openings;
};

static void on_dormant(void *dormancy)
{
    dormancy_watch(dormancy);
}

static void on_released(void *context, const struct segment *segment, const struct arrival *arrival)
{
    openings_receive(context, segment, arrival);
}

struct server *server_new(const struct server_needs *needs, GError **error)
{
    struct server *server = g_new0(struct server, 1);

    server->listeners = (struct listeners){
        .config = needs->config,
        .raw = needs->raw,
        .sessions = needs->sessions,
        .identity = needs->identity,
        .vouchers = needs->vouchers,
        .closing = children_abandon,
        .went_dormant = on_dormant,
        .context = &server->dormancy,
    };
    server->children = children_new(needs->loop, &server->listeners);
    if (!server->children || !listeners_open(&server->listeners)) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(errno),
                    "cannot prepare for listeners: %s", g_strerror(errno));
        g_clear_pointer(&server->children, children_free);
        g_free(server);
        return NULL;
    }
    server->openings.loop = needs->loop;
    server->openings.listeners = &server->listeners;
    server->openings.children = server->children;
    server->openings.forwarder = needs->forwarder;
    server->openings.offers.listeners = &server->listeners;
    server->openings.offers.children = server->children;
    server->openings.offers.held = &server->openings.held;
    server->openings.held =
        (struct held_segments){.loop = needs->loop,
                               .listeners = &server->listeners,
                               .release = {on_released, NULL, &server->openings}};
    server->dormancy = (struct dormancy){.loop = needs->loop, .listeners = &server->listeners};
    return server;
}

void server_free(struct server *server)
{
    children_finish(server->children);
    held_clear(&server->openings.held);
    dormancy_clear(&server->dormancy);
    listeners_close(&server->listeners);
    children_free(server->children);
    g_free(server);
}

void server_reconfigure(struct server *server)
{
    listeners_reconfigure(&server->listeners);
}

void server_veto(struct server *server, enum reason reason)
{
    server->listeners.veto = reason;
}

void server_listen(struct server *server, struct call *call)
{
    listeners_serve(&server->listeners, call);
}

void server_pause(struct server *server, struct call *call)
{
    listeners_pause(&server->listeners, call);
}

void server_receive(struct server *server, const struct segment *segment,
                    const struct arrival *arrival)
{
    openings_receive(&server->openings, segment, arrival);
}

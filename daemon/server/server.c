#include "daemon/server/server.h"

#include "daemon/server/opening.h"

#include <errno.h>

struct server {
    struct listeners listeners;
    struct children *children;
    struct openings openings;
};

static void on_dormant(void *context)
{
    struct openings *openings = context;

    dormancy_watch(&openings->dormancy, openings->loop);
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
        .context = &server->openings,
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
    server->openings.offers.listeners = server->openings.dormancy.listeners = &server->listeners;
    server->openings.offers.children = server->children;
    return server;
}

void server_free(struct server *server)
{
    children_finish(server->children);
    dormancy_clear(&server->openings.dormancy);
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
    dormancy_release(&server->openings.dormancy,
                     &(struct raw_handler){on_released, NULL, &server->openings});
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

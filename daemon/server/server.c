#include "daemon/server/private.h"

#include <errno.h>
#include <unistd.h>

struct server *server_new(struct daemon *daemon, GError **error)
{
    struct server *server = g_new0(struct server, 1);

    server->daemon = daemon;
    if (!lookup_open(&server->lookup) || !children_init(server)) {
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(errno),
                    "cannot prepare for listeners: %s", g_strerror(errno));
        lookup_close(&server->lookup);
        g_free(server);
        return NULL;
    }
    server->can_serve = cgroup_of_own_sockets(&server->lookup, &server->own_cgroup);
    if (!server->can_serve)
        daemon_log("listeners will stay legacy: that takes Linux 5.14, with the tcp_diag module");
    server->listeners =
        g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, (GDestroyNotify)listener_free);
    raw_set_handler(daemon->raw, RAW_SERVER,
                    (struct raw_handler){.segment = server_on_segment, .context = server});
    return server;
}

static void close_sweep(uv_handle_t *child_poll)
{
    struct server *server = child_poll->data;

    close(server->child_events);
    uv_close((uv_handle_t *)&server->sweep, daemon_free_handle_data);
}

void server_free(struct server *server)
{
    raw_set_handler(server->daemon->raw, RAW_SERVER, (struct raw_handler){0});
    children_finish(server);
    g_hash_table_destroy(server->listeners);
    g_hash_table_destroy(server->children);
    lookup_close(&server->lookup);
    uv_timer_stop(&server->sweep);
    uv_close((uv_handle_t *)&server->child_poll, close_sweep);
}

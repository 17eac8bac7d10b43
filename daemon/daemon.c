#include "daemon/daemon.h"

#include "daemon/admin/admin.h"
#include "daemon/client/client.h"
#include "daemon/control/session.h"
#include "daemon/control/socket.h"
#include "daemon/control/unread.h"
#include "daemon/forward/forward.h"
#include "daemon/net/raw.h"
#include "daemon/privilege.h"
#include "daemon/server/server.h"
#include "daemon/whitelist/whitelist.h"

#include <errno.h>
#include <stdio.h>

static bool load_config(struct daemon *daemon, GError **error)
{
    return config_load(&daemon->config, daemon->config_required ? daemon->config_path : NULL,
                       error);
}

/* Each part may use those before it. None may start a thread: capabilities are per thread. */
static bool start_parts(struct daemon *daemon, GError **error)
{
    if (!load_config(daemon, error))
        return false;
    daemon->control_socket = control_socket_open(daemon, error);
    if (!daemon->control_socket)
        return false;
    daemon->raw = raw_open(daemon->loop);
    if (!daemon->raw) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "cannot open raw sockets: %s",
                    g_strerror(errno));
        return false;
    }
    daemon->whitelist =
        whitelist_open(daemon->loop, &daemon->config, daemon->state_dir, daemon->socket_path);
    daemon->clients = clients_new(daemon);
    daemon->admin = admin_new(daemon, client_prober);
    daemon->server = server_new(daemon, error);
    daemon->forwards = daemon->server ? forwards_new(daemon, error) : NULL;
    return daemon->forwards != NULL;
}

static void do_nothing(uv_work_t *work)
{
    (void)work;
}

/* libuv would start it for the first save, and abort if memory were short by then. */
static void start_worker_thread(uv_loop_t *loop)
{
    static uv_work_t work;

    g_setenv("UV_THREADPOOL_SIZE", "1", true);
    uv_queue_work(loop, &work, do_nothing, NULL);
}

bool daemon_start(struct daemon *daemon, GError **error)
{
    daemon->users = users_new();
    daemon->sessions = g_hash_table_new(NULL, NULL);
    if (!privilege_limit_to_startup(error) || !start_parts(daemon, error) ||
        !privilege_limit_to_serving(daemon, error))
        return false;
    start_worker_thread(daemon->loop);
    return control_socket_publish(daemon->control_socket, error);
}

void daemon_reload(struct daemon *daemon)
{
    g_autoptr(GError) error = NULL;

    if (!load_config(daemon, &error)) {
        daemon_log("%s. The settings are unchanged", error->message);
        return;
    }
    whitelist_reconfigure(daemon->whitelist);
    server_reconfigure(daemon->server);
    daemon_log("reloaded %s", daemon->config_path);
}

void daemon_stop(struct daemon *daemon)
{
    g_clear_pointer(&daemon->control_socket, control_socket_close);
    g_clear_pointer(&daemon->admin, admin_free);
    g_clear_pointer(&daemon->forwards, forwards_free);
    g_clear_pointer(&daemon->clients, clients_free);
    g_clear_pointer(&daemon->server, server_free);
    sessions_close_all(daemon);
    unread_forgive_all(daemon);

    g_clear_pointer(&daemon->raw, raw_close);
    g_clear_pointer(&daemon->whitelist, whitelist_close);
    config_clear(&daemon->config);
    g_clear_pointer(&daemon->sessions, g_hash_table_destroy);
    g_clear_pointer(&daemon->users, users_free);
}

void daemon_free_handle_data(uv_handle_t *handle)
{
    g_free(handle->data);
}

void daemon_log(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    fprintf(stderr, "inspaced: %s\n", text);
}

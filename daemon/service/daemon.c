#include "daemon/service/daemon.h"

#include "daemon/admin/admin.h"
#include "daemon/base/log.h"
#include "daemon/base/privilege.h"
#include "daemon/client/client.h"
#include "daemon/control/resume.h"
#include "daemon/control/session.h"
#include "daemon/control/socket.h"
#include "daemon/control/unread.h"
#include "daemon/crypto/host_key.h"
#include "daemon/forward/forward.h"
#include "daemon/net/raw.h"
#include "daemon/selftest/self_test.h"
#include "daemon/server/server.h"
#include "daemon/whitelist/whitelist.h"

#include <errno.h>

static bool load_config(struct daemon *daemon, GError **error)
{
    if (!config_load(&daemon->config, daemon->config_required ? daemon->config_path : NULL, error))
        return false;
    if (daemon->config.question)
        daemon_log("%s: %s", daemon->config_path, daemon->config.question);
    return true;
}

/* A forwarder's SYN has to be the daemon's, as it carries another's Outer options. */
static bool may_forward(struct daemon *daemon, const struct call *call)
{
    return rules_ignore_sender(daemon->rules, call_credentials(call).pid,
                               endpoint_is_v4(&call->request.peer));
}

static void on_call(void *context, struct call *call)
{
    struct daemon *daemon = context;

    switch ((enum request_type)call->request.type) {
    case REQUEST_CONNECT:
        clients_connect(daemon->clients, call);
        break;
    case REQUEST_LISTEN:
        if (!(call->request.flags & REQUEST_FORWARDS) || may_forward(daemon, call))
            server_listen(daemon->server, call);
        else
            call_decline(call, REASON_HOST_RULES);
        break;
    case REQUEST_PAUSE:
        server_pause(daemon->server, call);
        break;
    case REQUEST_FORWARD:
        if (may_forward(daemon, call))
            forward_begin(daemon->flows, call);
        else
            call_decline(call, REASON_HOST_RULES);
        break;
    }
}

static void on_admin(void *context, int fd, struct user *user)
{
    struct daemon *daemon = context;

    admin_adopt(daemon->admin, fd, user);
}

static void on_answer(void *context, const struct segment *segment, const struct arrival *arrival)
{
    struct daemon *daemon = context;

    if (!clients_receive(daemon->clients, segment, arrival))
        forward_hear_target(daemon->flows, segment, arrival->device);
}

static void on_icmp_error(void *context, const struct icmp_error *error)
{
    struct daemon *daemon = context;

    clients_receive_error(daemon->clients, error);
}

static void on_opening(void *context, const struct segment *segment, const struct arrival *arrival)
{
    struct daemon *daemon = context;

    if (!forward_hear_client(daemon->flows, segment))
        server_receive(daemon->server, segment, arrival);
}

static void on_self_test(void *context, const struct admin_self_test *verdict)
{
    struct daemon *daemon = context;
    enum reason veto = verdict->passed ? REASON_NONE : REASON_SELF_TEST_FAILED;

    clients_veto(daemon->clients, veto);
    server_veto(daemon->server, veto);
    admin_note_self_test(daemon->admin, verdict);
}

static bool open_raw_sockets(struct daemon *daemon, GError **error)
{
    daemon->raw = raw_open(daemon->loop);
    if (!daemon->raw) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "cannot open raw sockets: %s",
                    g_strerror(errno));
        return false;
    }
    raw_set_handler(daemon->raw, RAW_CLIENT,
                    (struct raw_handler){on_answer, on_icmp_error, daemon});
    raw_set_handler(daemon->raw, RAW_SERVER, (struct raw_handler){on_opening, NULL, daemon});
    return true;
}

/* All but encryption works without it. */
static void load_identity(struct daemon *daemon)
{
    g_autoptr(GError) error = NULL;

    daemon->identity.directory = daemon->key_dir;
    daemon->identity.loop = daemon->loop;
    if (!identity_load(&daemon->identity, &error))
        daemon_log("there is no host key to encrypt with: %s", error->message);
}

static bool start_services(struct daemon *daemon, GError **error)
{
    uv_loop_t *loop = daemon->loop;
    const struct config *config = &daemon->config;

    daemon->whitelist = whitelist_open(loop, config, daemon->state_dir, daemon->socket_path);
    load_identity(daemon);
    daemon->holders = holders_new(users_spare_descriptors(daemon->users));
    daemon->rules = rules_new();
    daemon->clients =
        clients_new(&(struct client_needs){loop, config, daemon->raw, daemon->holders,
                                           daemon->whitelist, daemon->rules, &daemon->identity});
    daemon->admin = admin_new(loop, config, daemon->whitelist, &daemon->identity,
                              clients_prober(daemon->clients));
    daemon->flows = flows_new(loop, config, daemon->raw, daemon->holders, error);
    if (!daemon->flows)
        return false;

    vouchers_open(&daemon->vouchers, daemon->state_dir);
    daemon->resume =
        resume_open(daemon->users, daemon->sessions, &daemon->vouchers, daemon->socket_path);

    struct server_needs needs = {loop,
                                 config,
                                 daemon->raw,
                                 daemon->sessions,
                                 {forward_hold, daemon->flows},
                                 &daemon->identity,
                                 &daemon->vouchers};
    daemon->server = server_new(&needs, error);
    return daemon->server != NULL;
}

/* Each part may use those before it. None may start a thread: capabilities are per thread. */
static bool start_parts(struct daemon *daemon, GError **error)
{
    if (!load_config(daemon, error))
        return false;
    daemon->control_socket = control_socket_open(daemon->loop, daemon->socket_path, error);
    if (!daemon->control_socket)
        return false;
    daemon->socket_path = control_socket_path(daemon->control_socket);
    return open_raw_sockets(daemon, error) && start_services(daemon, error);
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
    host_key_forbid_dumps();
    daemon->users = users_new(daemon->loop, &daemon->config);
    daemon->sessions =
        sessions_new(daemon->users, (struct session_handlers){on_call, on_admin, daemon});
    if (!privilege_limit_to_startup(error) || !start_parts(daemon, error) ||
        !privilege_limit_to_serving(daemon->socket_path, daemon->state_dir, daemon->key_dir,
                                    daemon->config_path, error))
        return false;
    start_worker_thread(daemon->loop);
    daemon->self_test = self_test_new(daemon->loop, on_self_test, daemon);
    self_test_run(daemon->self_test); /* with no more privilege than handshakes will have */
    return control_socket_publish(daemon->control_socket, daemon->sessions, error);
}

void daemon_reload(struct daemon *daemon)
{
    g_autoptr(GError) error = NULL;

    self_test_run(daemon->self_test);
    load_identity(daemon);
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
    if (daemon->clients)
        clients_finish(daemon->clients);
    g_clear_pointer(&daemon->control_socket, control_socket_close);
    g_clear_pointer(&daemon->resume, resume_close);
    g_clear_pointer(&daemon->self_test, self_test_free);
    g_clear_pointer(&daemon->admin, admin_free);
    g_clear_pointer(&daemon->flows, flows_free);
    g_clear_pointer(&daemon->clients, clients_free);
    g_clear_pointer(&daemon->server, server_free);
    g_clear_pointer(&daemon->sessions, sessions_free);
    unread_forgive_all(daemon->users);

    g_clear_pointer(&daemon->rules, rules_free);
    g_clear_pointer(&daemon->holders, holders_free);
    g_clear_pointer(&daemon->raw, raw_close);
    g_clear_pointer(&daemon->whitelist, whitelist_close);
    vouchers_close(&daemon->vouchers);
    identity_clear(&daemon->identity);
    config_clear(&daemon->config);
    g_clear_pointer(&daemon->users, users_free);
}

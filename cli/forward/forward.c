/*
 * inspace forward: a connection splitter that Inner Space can cross (§2.3.3).
 *
 * The kernel accepts Ordinary Connections, and each gets an ordinary connect. The daemon relays
 * the other handshakes. Either way the result is two sockets, and a bridge between them.
 */
#include "cli/forward/bridge.h"
#include "cli/forward/upgrade.h"
#include "cli/output.h"
#include "cli/resolve.h"
#include "ipc/control.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

enum {
    RETRY_MS = 500, /* for the daemon, and for descriptors */
};

struct forwarder {
    struct watch listener;
    struct watch signals;
    struct upgrade upgrade;
    bool stopping;
};

static void accept_ordinary(void *owner)
{
    struct forwarder *forwarder = owner;
    union socket_address address;
    socklen_t size;

    /* First, so that a client is not accepted only to be dropped. */
    int upstream = socket_for(&forwarder->upgrade.target, &address, &size);
    int client = upstream < 0 ? -1 : accept4(forwarder->listener.fd, NULL, NULL, SOCK_CLOEXEC);

    if (client < 0 && errno != EAGAIN && errno != ECONNABORTED)
        watch_for(&forwarder->listener, 0);
    if (client >= 0 && (connect(upstream, &address.any, size) == 0 || errno == EINPROGRESS)) {
        setsockopt(client, SOL_SOCKET, SO_DETACH_FILTER, &(int){0}, sizeof(int));
        bridge_open(client, upstream);
        return;
    }
    close_with_reset(client);
    close_with_reset(upstream);
}

static int open_listener(const struct admin_server *where)
{
    union socket_address address;
    socklen_t size;
    int fd = socket_for(where, &address, &size);

    if (fd < 0)
        return -1;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){0}, sizeof(int));
    if (bind(fd, &address.any, size) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;

    int error = errno;

    close(fd);
    errno = error;
    return -1;
}

static void stop(void *owner)
{
    ((struct forwarder *)owner)->stopping = true;
}

static bool watch_signals(struct forwarder *forwarder)
{
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    forwarder->signals = (struct watch){
        .fd = signalfd(-1, &signals, SFD_CLOEXEC), .ready = stop, .owner = forwarder};
    return watch_for(&forwarder->signals, EPOLLIN);
}

static void raise_descriptor_limit(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
}

static void announce(const struct endpoint *from, const struct endpoint *to)
{
    g_autoptr(JsonBuilder) json = json_builder_new();
    char listen_text[ENDPOINT_TEXT_SIZE];
    char target_text[ENDPOINT_TEXT_SIZE];

    endpoint_format(from, listen_text);
    endpoint_format(to, target_text);
    if (cli_options.json) {
        json_builder_begin_object(json);
        put_string(json, "listen", listen_text);
        put_string(json, "target", target_text);
        json_builder_end_object(json);
        print_json(json);
    } else {
        printf("Forwarding %s to %s\n", listen_text, target_text);
    }
    (void)fflush(stdout);
}

static gint64 now_ms(void)
{
    return g_get_monotonic_time() / 1000;
}

static void serve(struct forwarder *forwarder, const struct endpoint *local)
{
    upgrade_ask(&forwarder->upgrade);
    if (upgrade_is_pending(&forwarder->upgrade))
        loop_turn(CONTROL_PATIENCE_MS);
    announce(local, &forwarder->upgrade.target.endpoint);

    for (gint64 retry_at = 0; !forwarder->stopping;) {
        if (now_ms() >= retry_at) {
            upgrade_ask(&forwarder->upgrade);
            watch_for(&forwarder->listener, EPOLLIN);
            retry_at = now_ms() + RETRY_MS;
        }
        loop_turn(forwarder->upgrade.lapse || !forwarder->listener.events ? RETRY_MS : -1);
    }
}

static int resolve_first(const char *text, struct admin_server *out)
{
    g_autoptr(GArray) servers = g_array_new(FALSE, TRUE, sizeof *out);
    int status = resolve_server(&verb_forward, text, servers);

    if (status == STATUS_OK && servers->len == 0)
        return cli_fail(STATUS_FAILED, "'%s' has no IP address", text);
    if (status == STATUS_OK)
        *out = g_array_index(servers, struct admin_server, 0);
    return status;
}

/* "PORT" and ":PORT" are every address, of both IP versions if the host has them. */
static int resolve_listener(const char *text, struct admin_server *out)
{
    const char *port = text + (text[0] == ':');

    if (port[strspn(port, "0123456789")] != '\0')
        return resolve_first(text, out);

    bool has_ipv6 = g_file_test("/proc/net/if_inet6", G_FILE_TEST_EXISTS);
    g_autofree char *everywhere = g_strconcat(has_ipv6 ? "[::]:" : "0.0.0.0:", port, NULL);

    return resolve_first(everywhere, out);
}

/* Only an address of this host can be bound. */
static bool is_own_address(struct admin_server server)
{
    server.endpoint.port = 0;

    int fd = open_listener(&server);

    close_with_reset(fd);
    return fd >= 0;
}

static bool would_loop(const struct endpoint *local, const struct admin_server *target)
{
    bool covers = endpoint_is_unspecified(local) &&
                  (!endpoint_is_v4(local) || endpoint_is_v4(&target->endpoint));

    return endpoint_equal(local, &target->endpoint) ||
           (covers && local->port == target->endpoint.port && is_own_address(*target));
}

static int run(int argc, char **argv)
{
    struct admin_server local = {0};
    struct admin_server target = {0};

    cli_parse(&verb_forward, NULL, &argc, &argv);
    if (argc != 3)
        return cli_usage_error(&verb_forward, "expected where to listen, and a target");

    int status = resolve_listener(argv[1], &local);

    if (status == STATUS_OK)
        status = resolve_first(argv[2], &target);
    if (status != STATUS_OK)
        return status;
    if (endpoint_is_unspecified(&target.endpoint) || would_loop(&local.endpoint, &target))
        return cli_usage_error(&verb_forward, "the target must be another server, not '%s'",
                               argv[2]);

    struct forwarder forwarder = {
        .listener = {.fd = open_listener(&local), .ready = accept_ordinary, .owner = &forwarder}};

    if (forwarder.listener.fd < 0)
        return cli_fail(errno == EACCES ? STATUS_DENIED : STATUS_FAILED, "cannot listen on %s: %s",
                        argv[1], g_strerror(errno));
    if (!loop_open() || !watch_signals(&forwarder))
        return cli_fail(STATUS_FAILED, "cannot wait for events: %s", g_strerror(errno));
    raise_descriptor_limit();
    upgrade_init(&forwarder.upgrade, forwarder.listener.fd, target);
    serve(&forwarder, &local.endpoint);
    return STATUS_OK;
}

const struct verb verb_forward = {
    .name = "forward",
    .arguments = "[HOST:]PORT HOST:PORT",
    .summary = "Split connections, and let Inner options cross from end to end",
    .details = "Listens on the first address, and forwards each connection to the second. The\n"
               "data of a SYN-U and of its answer is passed on at once, and nothing is changed.\n"
               "Legacy clients and legacy targets get plain TCP. Runs until it is interrupted.\n"
               "\n"
               "Examples:\n"
               "  inspace forward 8080 backend:80\n"
               "  inspace forward '[2001:db8::1]:80' 192.0.2.7:80",
    .run = run,
};

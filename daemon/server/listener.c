#include "daemon/server/listener.h"

#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"
#include "daemon/net/sockopt.h"
#include "daemon/server/filter.h"

#include <netinet/tcp.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    MS_PER_SECOND = 1000,
    LISTENER_COST = 2, /* descriptors: its cgroup's directory, and a queue's far end */
};

/* A dual-stack listener hears both. */
static void hear(struct listener *listener, void (*change)(struct raw *, enum raw_role, bool))
{
    const struct socket_facts *facts = &listener->socket.facts;
    struct raw *raw = listener->listeners->raw;

    if (!facts->v6_only)
        change(raw, RAW_SERVER, true);
    if (facts->family == AF_INET6)
        change(raw, RAW_SERVER, false);
}

static void set_heard(struct listener *listener, bool heard)
{
    if (listener->heard != heard)
        hear(listener, heard ? raw_hold : raw_release);
    listener->heard = heard;
}

bool listeners_gate_port(const struct listeners *listeners, uint16_t port)
{
    for (guint i = 0; i < listeners->gated_ports->len; i++)
        if (g_array_index(listeners->gated_ports, uint16_t, i) == port)
            return true;
    return false;
}

/* The list has a port once for each such listener. */
static void set_gated(struct listener *listener, bool gated)
{
    GArray *ports = listener->listeners->gated_ports;
    guint at = 0;

    if (listener->gated == gated)
        return;
    listener->gated = gated;
    if (gated) {
        listener->gated_port = listener->socket.facts.local.port;
        g_array_append_val(ports, listener->gated_port);
    } else {
        while (g_array_index(ports, uint16_t, at) != listener->gated_port)
            at++;
        g_array_remove_index_fast(ports, at);
    }
    raw_overhear_syns(listener->listeners->raw, (const uint16_t *)(void *)ports->data, ports->len);
}

static void set_serving(struct listener *listener, bool serving)
{
    set_heard(listener, serving);
    if (listener->serving == serving)
        return;
    listener->serving = serving;
    monitor_count(COUNTER_LISTENERS, serving ? 1 : -1);
}

static void nudge_once(struct listener *listener)
{
    if (!listener->nudged)
        queue_nudge(&listener->queue);
    listener->nudged = true;
}

static void suspend(struct listener *listener)
{
    set_serving(listener, false);
    nudge_once(listener);
}

static void listener_free(struct listener *listener)
{
    set_serving(listener, false);
    set_gated(listener, false);
    listener->listeners->closing(listener);
    queue_close(&listener->queue);
    cgroup_clear(&listener->cgroup);
    user_refund(listener->user, LISTENER_COST);
    g_free(listener->socket.inheritance);
    g_bytes_unref(listener->options);
    g_bytes_unref(listener->encryption_part);
    g_free(listener);
}

static void forget(struct listener *listener)
{
    g_hash_table_remove(listener->listeners->by_cookie, &listener->cookie);
}

bool listener_is_dormant(const struct listener *listener)
{
    return !listener->queue.current;
}

bool listener_look_up(const struct listener *listener, struct found_socket *out)
{
    const struct socket_facts *facts = &listener->socket.facts;

    return lookup_listener(&listener->listeners->lookup, facts->family, facts->local.port,
                           listener->cookie, out);
}

static void on_hang_up(void *owner)
{
    struct listener *listener = owner;
    struct listeners *listeners = listener->listeners;

    if (!listener->heard || !(listener->gated || listener->activated) ||
        !listener_look_up(listener, &(struct found_socket){0})) {
        forget(listener);
        return;
    }
    set_serving(listener, false);
    set_heard(listener, true);
    listener->knocked = false;
    listeners->closing(listener);
    queue_close(&listener->queue);
    listeners->went_dormant(listeners->context);
}

static gboolean has_gone(gpointer cookie, gpointer listener, gpointer any_left)
{
    (void)cookie;
    if (!listener_is_dormant(listener))
        return false;
    if (!listener_look_up(listener, &(struct found_socket){0}))
        return true;
    *(bool *)any_left = true;
    return false;
}

bool listeners_prune_dormant(struct listeners *listeners)
{
    bool any_left = false;

    g_hash_table_foreach_remove(listeners->by_cookie, has_gone, &any_left);
    return any_left;
}

static unsigned count_listeners(struct listeners *listeners, const struct user *user)
{
    GHashTableIter each;
    gpointer listener;
    unsigned count = 0;

    g_hash_table_iter_init(&each, listeners->by_cookie);
    while (g_hash_table_iter_next(&each, NULL, &listener))
        count += ((struct listener *)listener)->user == user;
    return count;
}

static bool admit(struct listeners *listeners, struct user *user)
{
    return count_listeners(listeners, user) < listeners->config->listeners_per_user &&
           user_charge(user, LISTENER_COST);
}

static struct listener *listener_new(struct listeners *listeners, const struct call *call)
{
    /* A closing listener's queue hangs up before its socket goes, so it may look dormant. */
    if (!admit(listeners, call->user)) {
        listeners_prune_dormant(listeners);
        if (!admit(listeners, call->user))
            return NULL;
    }

    struct listener *listener = g_new0(struct listener, 1);
    listener->listeners = listeners;
    listener->cookie = call->socket_cookie;
    listener->user = call->user;
    listener->queue = (struct accept_queue){
        .sessions = listeners->sessions, .hung_up = on_hang_up, .owner = listener};
    g_hash_table_insert(listeners->by_cookie, &listener->cookie, listener);
    return listener;
}

static enum reason check_config(const struct config *config, const struct endpoint *local)
{
    if (!config->enabled)
        return REASON_HOST_OFF;
    return config_excludes(config, local) ? REASON_EXCLUDED : REASON_NONE;
}

static enum reason check_daemon(struct listeners *listeners)
{
    if (listeners->veto)
        return listeners->veto;
    if (!listeners->can_serve)
        listeners->can_serve = lookup_own_cgroup(&listeners->lookup, &listeners->own_cgroup);
    return listeners->can_serve ? REASON_NONE : REASON_HAND_OFF_FAILED;
}

/* The daemon's own sockets are under the rules of its own cgroup. */
static bool cgroup_allows(struct listener *listener, uint64_t id)
{
    return id == listener->listeners->own_cgroup || cgroup_is_free_of_rules(&listener->cgroup, id);
}

/*
 * The kernel names a socket's cgroup only once it listens. Until then the caller's word about its
 * process serves for an early refusal: listener_confirm does not rely on it.
 */
static enum reason check_cgroup(struct listener *listener, const struct socket_facts *facts,
                                pid_t pid)
{
    struct found_socket found;
    bool known = facts->state == TCP_LISTEN
                     ? lookup_listener(&listener->listeners->lookup, facts->family,
                                       facts->local.port, facts->cookie, &found)
                     : cgroup_of_process(pid, &found.cgroup);

    return known && !cgroup_allows(listener, found.cgroup) ? REASON_CGROUP_RULES : REASON_NONE;
}

/*
 * Children belong to the daemon's user, unless root accepts them. SO_REUSEPORT alone shares a port
 * only with one's own sockets, so they would keep the program from binding another listener.
 */
static bool children_would_hold_port(int socket, const struct socket_facts *facts)
{
    struct stat file;

    return !facts->reuses_address && sockopt_get(socket, SOL_SOCKET, SO_REUSEPORT) &&
           fstat(socket, &file) == 0 && file.st_uid != 0 && file.st_uid != geteuid();
}

static enum reason check_socket(struct listener *listener, const struct call *call, int socket,
                                struct socket_facts *facts)
{
    enum reason reason = inspect_socket(socket, facts);

    if (reason != REASON_NONE)
        return reason;
    if (call->request.flags & REQUEST_HAS_MAX_SEGMENT)
        inspect_max_segment(socket, facts);
    listener->socket.facts.local = facts->local;
    reason = check_config(listener->listeners->config, &facts->local);
    listener->excluded = reason != REASON_NONE;
    if (reason == REASON_NONE)
        reason = check_daemon(listener->listeners);
    if (reason == REASON_NONE)
        reason = listener_filter_check(socket, facts, &listener->encryption);
    if (reason == REASON_NONE &&
        (sockopt_get(socket, IPPROTO_TCP, TCP_SAVE_SYN) || children_would_hold_port(socket, facts)))
        reason = REASON_UNSUPPORTED_SOCKET;
    if (reason == REASON_NONE)
        reason = check_cgroup(listener, facts, call->request.pid);
    return reason;
}

static bool read_socket(struct listener_socket *out, int socket, const struct socket_facts *facts)
{
    struct inheritance *inheritance = inheritance_read(socket, facts->family);

    if (!inheritance)
        return false;
    g_free(out->inheritance);
    *out = (struct listener_socket){
        .facts = *facts,
        .inheritance = inheritance,
        .routing = {inspect_routing(socket, false), inspect_routing(socket, true)},
        .least_hop_limit = {sockopt_get(socket, IPPROTO_IPV6, IPV6_MINHOPCOUNT),
                            sockopt_get(socket, IPPROTO_IP, IP_MINTTL)},
        .defer_ms = (uint32_t)sockopt_get(socket, IPPROTO_TCP, TCP_DEFER_ACCEPT) * MS_PER_SECOND,
        .fast_open_limit = (unsigned)sockopt_get(socket, IPPROTO_TCP, TCP_FASTOPEN),
    };
    return true;
}

static bool keeps_settings(const struct listener *listener, const struct call *call)
{
    return !listener_is_dormant(listener) && (call->request.flags & REQUEST_KEEPS_SETTINGS);
}

/* All who share a listener take from one queue, so none may lower what another demands. */
static void take_encryption(struct listener *listener, const struct call *call)
{
    enum inspace_encrypt level = listener->encryption.level;
    bool demanded = level > INSPACE_ENCRYPT_TRY && !listener_is_dormant(listener);
    struct bytes part = call->encryption_part;
    bool wants_end = call->encryption.wants_end ||
                     (listener->encryption.wants_end && !listener_is_dormant(listener));

    listener->encryption.wants_end = wants_end;
    if (keeps_settings(listener, call) ? call->encryption.level <= level
                                       : demanded && call->encryption.level < level)
        return;
    g_bytes_unref(listener->encryption_part);
    listener->encryption_part = g_bytes_new(part.data, part.size);
    part.data = g_bytes_get_data(listener->encryption_part, NULL);
    encryption_terms_decode(part, &listener->encryption);
    listener->encryption.wants_end = wants_end;
}

enum inspace_encrypt listener_level_for(const struct listener *listener,
                                        const struct endpoint *client)
{
    struct endpoint matched = *client;

    if (listener->refuses_all && listener->gated)
        return INSPACE_ENCRYPT_TRUSTED;
    matched.port = listener->socket.facts.local.port;
    return encryption_level_for(&listener->encryption, &matched);
}

static enum reason grant(struct listener *listener, struct call *call)
{
    const struct vouchers *vouchers = listener->listeners->vouchers;
    struct voucher voucher;

    if (vouchers)
        voucher = voucher_issue(vouchers, listener->cookie, listener->user->uid);
    return queue_grant(&listener->queue, call, vouchers ? &voucher : NULL);
}

static void take_settings(struct listener *listener, const struct call *call)
{
    listener->activated |= call->request.flags & REQUEST_ACTIVATED;
    listener->refuses_all = call->request.flags & REQUEST_REFUSES_ALL;
    if (keeps_settings(listener, call))
        return;

    size_t size = call->prefix.size + call->suffix.size;
    uint8_t *options = g_malloc(size);

    bytes_put(bytes_put(options, call->prefix), call->suffix);
    g_bytes_unref(listener->options);
    listener->options = g_bytes_new_take(options, size);
    listener->settings = call->request;
}

static enum reason serve(struct listener *listener, struct call *call, int socket)
{
    struct socket_facts facts;

    take_encryption(listener, call);

    struct encryption_terms terms = listener->encryption;
    enum reason reason = check_socket(listener, call, socket, &facts);

    if (call->request.flags & REQUEST_REFUSES_ALL)
        terms.only = terms.except = (struct bytes){0};
    set_serving(listener, false);
    listener->nudged = false;
    if (reason != REASON_NONE)
        return reason;
    if (!listener_filter_attach(socket, &facts, &terms) ||
        !read_socket(&listener->socket, socket, &facts))
        return REASON_NO_RESOURCES;
    take_settings(listener, call);
    set_gated(listener, listener->encryption.level > INSPACE_ENCRYPT_TRY);

    /* First, as a client may connect the moment that the program has its reply. */
    set_serving(listener, true);
    reason = grant(listener, call);
    set_serving(listener, reason == REASON_NONE);
    return reason;
}

void listeners_serve(struct listeners *listeners, struct call *call)
{
    struct listener *listener = g_hash_table_lookup(listeners->by_cookie, &call->socket_cookie);
    int socket = call_take_socket(call);

    if (socket < 0) {
        call_end(call);
        return;
    }
    if (!listener)
        listener = listener_new(listeners, call);

    enum reason reason = listener ? serve(listener, call, socket) : REASON_DAEMON_FULL;
    if (reason != REASON_NONE) {
        listener_filter_detach(socket);
        monitor_listener_declined(reason);
        if (listener && listener_is_dormant(listener))
            forget(listener);
    }
    close_foreign(socket);
    if (reason != REASON_NONE) {
        call_decline(call, reason);
        return;
    }
    /* The caller waits for this. Closing would not do: a copy stays until the reply is read. */
    shutdown(call->channel, SHUT_WR);
    call_end(call);
}

void listeners_pause(struct listeners *listeners, struct call *call)
{
    struct listener *listener = g_hash_table_lookup(listeners->by_cookie, &call->socket_cookie);
    int socket = call_take_socket(call);

    if (socket >= 0) {
        listener_filter_detach(socket);
        close_foreign(socket);
        if (listener) {
            bool still_hidden = listener->heard && listener->gated;

            suspend(listener);
            set_heard(listener, still_hidden);
        }
    }
    call_decline(call, REASON_HANDED_OVER);
}

bool listener_confirm(struct listener *listener, const struct found_socket *found)
{
    /* A filter or an MD5 key that came or went changes what is attached. */
    if (listener->heard && (found->attached != listener->socket.facts.attached ||
                            !cgroup_allows(listener, found->cgroup)))
        suspend(listener);
    return listener->heard;
}

void listeners_reconfigure(struct listeners *listeners)
{
    GHashTableIter each;
    gpointer value;

    g_hash_table_iter_init(&each, listeners->by_cookie);
    while (g_hash_table_iter_next(&each, NULL, &value)) {
        struct listener *listener = value;
        enum reason reason = check_config(listeners->config, &listener->socket.facts.local);

        if (listener->excluded != (reason != REASON_NONE))
            suspend(listener);
    }
}

bool listeners_open(struct listeners *listeners)
{
    if (!lookup_open(&listeners->lookup))
        return false;
    listeners->gated_ports = g_array_new(false, false, sizeof(uint16_t));
    listeners->by_cookie =
        g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, (GDestroyNotify)listener_free);
    return true;
}

void listeners_close(struct listeners *listeners)
{
    g_hash_table_destroy(listeners->by_cookie);
    g_array_unref(listeners->gated_ports);
    lookup_close(&listeners->lookup);
}

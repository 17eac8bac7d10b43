#include "daemon/crypto/trust.h"

#include "common/peer_file.h"
#include "common/state_file.h"
#include "common/text.h"

#include <ifaddrs.h>

enum {
    /* A file can change twice in one tick of its filesystem's clock, and show only the first. */
    SETTLING_SECONDS = 2,
};

struct trust {
    char *directory;
    char *path;
    uint8_t host_key[DH_SIZE];

    bool settled; /* so any change to the file will show in its status */
    struct stat status;
    struct stat directory_status;
    GBytes *contents;
    struct peer_list *list; /* or else */
    GError *error;
};

struct trust *trust_new(const char *directory, const uint8_t host_key[DH_SIZE])
{
    struct trust *trust = g_new0(struct trust, 1);

    trust->directory = g_strdup(directory);
    trust->path = peer_file_path(directory);
    memcpy(trust->host_key, host_key, DH_SIZE);
    return trust;
}

static void forget(struct trust *trust)
{
    g_clear_pointer(&trust->contents, g_bytes_unref);
    g_clear_pointer(&trust->list, peer_list_free);
    g_clear_error(&trust->error);
}

void trust_free(struct trust *trust)
{
    forget(trust);
    g_free(trust->directory);
    g_free(trust->path);
    g_free(trust);
}

static bool directory_is_unchanged(struct trust *trust)
{
    const struct stat before = trust->directory_status;
    struct stat *now = &trust->directory_status;

    return stat(trust->directory, now) == 0 && now->st_mode == before.st_mode &&
           now->st_uid == before.st_uid;
}

static void refresh(struct trust *trust)
{
    if (directory_is_unchanged(trust) && trust->settled &&
        state_file_is_unchanged(trust->path, &trust->status))
        return;

    gint64 now = g_get_real_time() / G_USEC_PER_SEC;
    GError *error = NULL;
    g_autoptr(GBytes) contents = peer_file_read(trust->path, &trust->status, &error);

    trust->settled = contents && ABS(now - trust->status.st_ctime) > SETTLING_SECONDS;
    if (contents && trust->contents && g_bytes_equal(contents, trust->contents))
        return;
    forget(trust);
    trust->list = contents ? peer_list_parse(trust->path, contents, &error) : NULL;
    trust->contents = g_steal_pointer(&contents);
    trust->error = error;
}

const struct peer_list *trust_peers(struct trust *trust, GError **error)
{
    refresh(trust);
    if (trust->error)
        g_propagate_error(error, g_error_copy(trust->error));
    return trust->list;
}

static bool is_loopback(const struct endpoint *peer)
{
    return endpoint_is_v4(peer) ? peer->address[ENDPOINT_V4_OFFSET] == IN_LOOPBACKNET
                                : memcmp(peer->address, &in6addr_loopback, 16) == 0;
}

/* Whether bind would take the address says nothing: ip_nonlocal_bind lets it take any. */
static bool is_own_address(const struct endpoint *peer)
{
    struct ifaddrs *all;
    bool found = is_loopback(peer);

    if (found || getifaddrs(&all) != 0)
        return found;
    for (const struct ifaddrs *one = all; one && !found; one = one->ifa_next) {
        struct endpoint own;

        found = one->ifa_addr &&
                endpoint_from_sockaddr(&own, one->ifa_addr, sizeof(union socket_address)) &&
                memcmp(own.address, peer->address, sizeof own.address) == 0;
    }
    freeifaddrs(all);
    return found;
}

static bool is_own_key(const struct trust *trust, const struct trust_query *query)
{
    return memcmp(query->key, trust->host_key, DH_SIZE) == 0;
}

static enum trust_verdict identify(struct trust *trust, const struct trust_query *query,
                                   const struct peer **out)
{
    static const struct peer self = {.name = PEER_NAME_SELF};

    if (is_own_key(trust, query)) {
        *out = &self;
        return is_own_address(&query->peer) ? TRUST_ALLOWED : TRUST_OWN_KEY_ELSEWHERE;
    }
    if (!trust_peers(trust, NULL))
        return TRUST_LIST_UNUSABLE;
    *out = peer_list_find(trust->list, query->key);
    if (!*out)
        return TRUST_UNKNOWN_KEY;
    return peer_may_be_at(*out, &query->peer) ? TRUST_ALLOWED : TRUST_WRONG_ADDRESS;
}

static enum trust_verdict judge(const struct peer *peer, const struct trust_query *query)
{
    static const enum trust_verdict verdicts[] = {
        [PEER_NAMES_OTHER_NAME] = TRUST_NAME_NOT_LISTED,
        [PEER_NAMES_OTHER_USER] = TRUST_USER_NOT_LISTED,
        [PEER_NAMES_MATCH] = TRUST_ALLOWED,
    };
    const char *user = query->peer_is_server ? NULL : query->user ? query->user : "";
    enum trust_verdict verdict =
        query->names ? verdicts[peer_names_match(query->names, peer->name, user)] : TRUST_ALLOWED;

    if (verdict == TRUST_ALLOWED && query->peer_is_server && !peer->nat &&
        query->listener_port != query->peer.port)
        return TRUST_WRONG_PORT;
    return verdict;
}

struct trust_decision trust_decide(struct trust *trust, const struct trust_query *query)
{
    const struct peer *peer = NULL;
    struct trust_decision decision = {.verdict = identify(trust, query, &peer)};

    if (decision.verdict == TRUST_ALLOWED) {
        g_strlcpy(decision.name, peer->name, sizeof decision.name);
        decision.verdict = judge(peer, query);
    }
    return decision;
}

/* Adding a key again replaces its options, so the command repeats those that it has. */
static char *explain_options(const struct peer *peer, const struct trust_query *query,
                             const char *key, enum trust_verdict verdict)
{
    char address[ENDPOINT_TEXT_SIZE];

    endpoint_format_address(&query->peer, address);
    if (!peer)
        return g_strdup_printf("this host answered from port %u, not %u", query->listener_port,
                               query->peer.port);
    if (verdict == TRUST_WRONG_ADDRESS)
        return g_strdup_printf("%s is trusted only from %s, not %s; to trust it there too: inspace "
                               "peers add %s %s --from %s,%s%s",
                               peer->name, peer->from, address, peer->name, key, peer->from,
                               address, peer->nat ? " --nat" : "");
    return g_strdup_printf("%s answered from port %u, not %u; if that port is forwarded: inspace "
                           "peers add %s %s%s%s --nat",
                           peer->name, query->listener_port, query->peer.port, peer->name, key,
                           peer->from ? " --from " : "", peer->from ? peer->from : "");
}

static char *explain(const struct trust *trust, const struct trust_query *query,
                     const struct trust_decision *decision)
{
    char key[KEY_TEXT_SIZE];

    key_format(query->key, key);
    switch (decision->verdict) {
    case TRUST_ALLOWED:
        return g_strdup_printf("%s is trusted", decision->name);
    case TRUST_LIST_UNUSABLE:
        return g_strdup_printf("no peer is trusted until the peer list is mended: %s",
                               trust->error->message);
    case TRUST_UNKNOWN_KEY:
        return g_strdup_printf("its key is not in the peer list; if 'inspace key' prints it on "
                               "that host: inspace peers add NAME %s",
                               key);
    case TRUST_OWN_KEY_ELSEWHERE:
        return g_strdup("it has this host's own key, at an address that is not this host's; a "
                        "copy of a host needs a key of its own");
    case TRUST_WRONG_ADDRESS:
    case TRUST_WRONG_PORT:
        return explain_options(is_own_key(trust, query) ? NULL
                                                        : peer_list_find(trust->list, query->key),
                               query, key, decision->verdict);
    case TRUST_NAME_NOT_LISTED:
        return g_strdup_printf("%s is not among the program's peers (%s); add it to --peers",
                               decision->name, query->names);
    case TRUST_USER_NOT_LISTED:
        return g_strdup_printf("%s@%s is not among the program's peers (%s); add it to --peers",
                               query->user && *query->user ? query->user : "(no user)",
                               decision->name, query->names);
    }
    g_assert_not_reached();
}

char *trust_explain(const struct trust *trust, const struct trust_query *query,
                    const struct trust_decision *decision)
{
    g_autofree char *text = explain(trust, query, decision);

    return text_printable(text);
}

#include "cli/resolve.h"

#include "common/server_list.h"

#include <arpa/inet.h>
#include <netdb.h>

static void add_once(GArray *servers, const struct admin_server *server)
{
    for (guint i = 0; i < servers->len; i++) {
        const struct admin_server *known = &g_array_index(servers, struct admin_server, i);

        if (endpoint_equal(&known->endpoint, &server->endpoint))
            return;
    }
    g_array_append_vals(servers, server, 1);
}

static int look_up(const char *host, uint16_t port, GArray *servers)
{
    const struct addrinfo wanted = {.ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int error = getaddrinfo(host, NULL, &wanted, &found);

    if (error)
        return cli_fail(STATUS_FAILED, "cannot resolve '%s': %s", host, gai_strerror(error));
    for (const struct addrinfo *one = found; one; one = one->ai_next) {
        struct admin_server server = {0};

        if (!endpoint_from_sockaddr(&server.endpoint, one->ai_addr, one->ai_addrlen))
            continue;
        server.endpoint.port = port;
        if (one->ai_family == AF_INET6)
            server.scope_id = ((const struct sockaddr_in6 *)one->ai_addr)->sin6_scope_id;
        add_once(servers, &server);
    }
    freeaddrinfo(found);
    return STATUS_OK;
}

/* getaddrinfo would take 10.1 for 10.0.0.1, and 010.0.0.1 for 8.0.0.1. */
static bool is_mistyped_address(const char *host)
{
    struct in_addr lenient;

    return host[strspn(host, "0123456789.")] == '\0' || inet_aton(host, &lenient) ||
           (strchr(host, ':') && !strchr(host, '%'));
}

int resolve_server(const struct verb *verb, const char *text, GArray *servers)
{
    g_autoptr(GError) error = NULL;
    struct admin_server server = {0};
    uint16_t port;
    g_autofree char *host = server_split(text, &port, &error);

    if (!host)
        return cli_usage_error(verb, "%s", error->message);
    if (server_from_address(&server.endpoint, host, port)) {
        add_once(servers, &server);
        return STATUS_OK;
    }
    if (is_mistyped_address(host))
        return cli_usage_error(verb, "'%s' is not a valid IPv4 or IPv6 address", host);
    return look_up(host, port, servers);
}

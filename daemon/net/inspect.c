#include "daemon/net/inspect.h"

#include "daemon/net/sockopt.h"

#include <fcntl.h>
#include <glib.h>
#include <linux/sock_diag.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    HOST_SETTINGS_LIFE_US = G_USEC_PER_SEC,
};

struct host_settings {
    bool window_scaling;
    bool sack;
    bool timestamps;
    long default_receive_buffer;
    long largest_receive_buffer;
    long syn_retries;
};

long inspect_sysctl(const char *name, int field, long fallback)
{
    g_autofree char *path = g_strconcat("/proc/sys/net/", name, NULL);
    char text[128] = "";
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return fallback;
    ssize_t size = read(fd, text, sizeof text - 1);
    close(fd);

    for (char *at = text, *end; size > 0; at = end) {
        long value = strtol(at, &end, 10);
        if (end == at)
            break;
        if (field-- == 0)
            return value;
    }
    return fallback;
}

static gint64 host_settings_expiry;

void inspect_forget(void)
{
    host_settings_expiry = 0;
}

static const struct host_settings *host_settings(void)
{
    static struct host_settings host = {true, true, true, 128 << 10, 6 << 20, 6};
    gint64 now = g_get_monotonic_time();

    if (now < host_settings_expiry)
        return &host;
    host_settings_expiry = now + HOST_SETTINGS_LIFE_US;
    host = (struct host_settings){
        inspect_sysctl("ipv4/tcp_window_scaling", 0, host.window_scaling),
        inspect_sysctl("ipv4/tcp_sack", 0, host.sack),
        inspect_sysctl("ipv4/tcp_timestamps", 0, host.timestamps),
        inspect_sysctl("ipv4/tcp_rmem", 1, host.default_receive_buffer),
        inspect_sysctl("ipv4/tcp_rmem", 2, host.largest_receive_buffer),
        inspect_sysctl("ipv4/tcp_syn_retries", 0, host.syn_retries),
    };
    return &host;
}

static bool in_our_namespace(int fd)
{
    static uint64_t ours;

    if (ours == 0) {
        int sample = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
        if (sample < 0)
            return false;
        ours = sockopt_cookie(sample, SO_NETNS_COOKIE);
        close(sample);
    }
    return ours != 0 && sockopt_cookie(fd, SO_NETNS_COOKIE) == ours;
}

static bool has_ip_options(int fd)
{
    uint8_t options[MAX_IPOPTLEN];
    socklen_t size = sizeof options;

    return getsockopt(fd, IPPROTO_IP, IP_OPTIONS, options, &size) == 0 && size > 0;
}

/* What may differ even between sockets that have no option set. */
static enum reason read_basics(int fd, struct socket_facts *out)
{
    union socket_address address = {0};
    uint32_t memory[SK_MEMINFO_VARS];
    socklen_t address_size = sizeof address;
    socklen_t memory_size = sizeof memory;

    *out = (struct socket_facts){0};
    if (sockopt_get(fd, SOL_SOCKET, SO_PROTOCOL) != IPPROTO_TCP ||
        getsockname(fd, &address.any, &address_size) != 0 ||
        !endpoint_from_sockaddr(&out->local, &address.any, address_size) ||
        getsockopt(fd, SOL_SOCKET, SO_MEMINFO, memory, &memory_size) != 0)
        return REASON_UNSUPPORTED_SOCKET;
    out->family = address.any.sa_family;
    out->v6_only = out->family == AF_INET6 && sockopt_get(fd, IPPROTO_IPV6, IPV6_V6ONLY);
    out->attached = memory[SK_MEMINFO_OPTMEM];
    out->receive_buffer = (int)memory[SK_MEMINFO_RCVBUF];
    return in_our_namespace(fd) ? REASON_NONE : REASON_OTHER_NAMESPACE;
}

static bool read_options(int fd, struct socket_facts *out)
{
    struct tcp_info info;
    socklen_t info_size = sizeof info;

    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &info_size) != 0)
        return false;

    /* Until a program sets it, TCP_MAXSEG reads as the kernel's guess, which listeners hide. */
    int max_segment = sockopt_get(fd, IPPROTO_TCP, TCP_MAXSEG);
    int guess = (int)(info.tcpi_state == TCP_LISTEN ? TCP_MSS_DEFAULT : info.tcpi_snd_mss);

    out->state = info.tcpi_state;
    out->cookie = sockopt_cookie(fd, SO_COOKIE);
    out->reuses_address = sockopt_get(fd, SOL_SOCKET, SO_REUSEADDR);
    out->max_segment = max_segment == guess ? 0 : max_segment;
    out->window_clamp = sockopt_get(fd, IPPROTO_TCP, TCP_WINDOW_CLAMP);
    return true;
}

enum reason inspect_socket(int fd, struct socket_facts *out)
{
    enum reason reason = read_basics(fd, out);

    if (reason != REASON_NONE)
        return reason;
    if (!read_options(fd, out) || (out->state != TCP_CLOSE && out->state != TCP_LISTEN) ||
        has_ip_options(fd) || sockopt_get(fd, IPPROTO_IP, IP_TRANSPARENT))
        return REASON_UNSUPPORTED_SOCKET;
    return REASON_NONE;
}

enum reason inspect_client(int fd, struct socket_facts *out)
{
    enum reason reason = inspect_socket(fd, out);

    if (reason != REASON_NONE)
        return reason;
    if (out->state != TCP_CLOSE || out->attached != 0 || sockopt_get(fd, IPPROTO_TCP, TCP_REPAIR))
        return REASON_UNSUPPORTED_SOCKET;
    out->port_range = sockopt_get(fd, IPPROTO_IP, IP_LOCAL_PORT_RANGE);
    out->defers_connect = sockopt_get(fd, IPPROTO_TCP, TCP_FASTOPEN_CONNECT);
    out->syn_retries = (unsigned)sockopt_get(fd, IPPROTO_TCP, TCP_SYNCNT);
    out->timeout_ms = (uint32_t)sockopt_get(fd, IPPROTO_TCP, TCP_USER_TIMEOUT);
    return out->local.port != 0 || out->port_range != 0 ? REASON_EXPLICIT_PORT : REASON_NONE;
}

enum reason inspect_pristine(int fd, struct socket_facts *out)
{
    enum reason reason = read_basics(fd, out);

    /* A socket that has no port is closed. */
    if (reason != REASON_NONE || out->local.port != 0 || out->attached != 0)
        return inspect_client(fd, out);
    out->state = TCP_CLOSE;
    out->syn_retries = (unsigned)host_settings()->syn_retries;
    return REASON_NONE;
}

void inspect_max_segment(int fd, struct socket_facts *facts)
{
    facts->max_segment = sockopt_get(fd, IPPROTO_TCP, TCP_MAXSEG);
}

struct routing inspect_routing(int fd, bool ipv4)
{
    int level = ipv4 ? IPPROTO_IP : IPPROTO_IPV6;

    return (struct routing){
        .mark = (uint32_t)sockopt_get(fd, SOL_SOCKET, SO_MARK),
        .device = sockopt_get(fd, SOL_SOCKET, SO_BINDTOIFINDEX),
        .tos = (uint8_t)(sockopt_get(fd, level, ipv4 ? IP_TOS : IPV6_TCLASS) & ~IPTOS_ECN_MASK),
        .hop_limit = (uint8_t)sockopt_get(fd, level, ipv4 ? IP_TTL : IPV6_UNICAST_HOPS),
    };
}

/* The least scale that can advertise all the buffer that the socket may come to have. */
static uint8_t choose_window_scale(const struct socket_facts *facts,
                                   const struct host_settings *host)
{
    bool tuned = facts->receive_buffer == host->default_receive_buffer;
    long space = tuned ? host->largest_receive_buffer : facts->receive_buffer / 2;
    uint8_t scale = 0;

    if (facts->window_clamp > 0)
        space = MIN(space, facts->window_clamp);
    while (scale < WINDOW_SCALE_MAX && space >> scale > UINT16_MAX)
        scale++;
    return scale;
}

struct offer inspect_offer(const struct socket_facts *facts, uint16_t path_mss, uint16_t *window)
{
    const struct host_settings *host = host_settings();
    uint16_t mss = facts->max_segment > 0 ? (uint16_t)MIN(facts->max_segment, path_mss) : path_mss;
    int space = MIN(facts->receive_buffer / 2, UINT16_MAX);

    if (facts->window_clamp > 0)
        space = MIN(space, facts->window_clamp);
    *window = (uint16_t)(mss > 0 && space > mss ? space - space % mss : space);
    return (struct offer){
        .mss = mss,
        .scales_window = host->window_scaling,
        .window_scale = choose_window_scale(facts, host),
        .sack_ok = host->sack,
        .timestamps = host->timestamps,
    };
}

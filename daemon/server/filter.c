#include "daemon/server/filter.h"

#include "daemon/net/sockopt.h"
#include "proto/filter.h"

#include <string.h>
#include <unistd.h>

static struct filter *our_filter(void)
{
    static struct filter filter;

    if (filter.length == 0)
        filter_for_listener(&filter);
    return &filter;
}

static bool attach(int fd)
{
    struct sock_fprog program = {our_filter()->length, our_filter()->code};

    return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
}

/* What the kernel charges a socket for the filter, or 0 if that cannot be found. */
static uint32_t filter_charge(void)
{
    static uint32_t charge;
    struct socket_facts facts;

    if (charge != 0)
        return charge;

    int sample = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (sample < 0)
        return 0;
    if (attach(sample) && inspect_socket(sample, &facts) == REASON_NONE)
        charge = facts.attached;
    close(sample);
    return charge;
}

enum whose {
    NOBODYS,
    OURS,
    THE_PROGRAMS,
};

/* SO_GET_FILTER counts instructions, and fails for a longer filter or an eBPF one. */
static enum whose whose_filter(int fd)
{
    const struct filter *ours = our_filter();
    struct filter found;
    socklen_t length = FILTER_MAX_LENGTH;

    if (getsockopt(fd, SOL_SOCKET, SO_GET_FILTER, found.code, &length) != 0)
        return THE_PROGRAMS;
    if (length == 0)
        return NOBODYS;
    return length == ours->length && !memcmp(found.code, ours->code, length * sizeof *found.code)
               ? OURS
               : THE_PROGRAMS;
}

enum reason listener_filter_check(int listener, const struct socket_facts *facts)
{
    enum whose whose = whose_filter(listener);

    if (whose == THE_PROGRAMS ||
        (whose == NOBODYS && sockopt_get(listener, SOL_SOCKET, SO_LOCK_FILTER)))
        return REASON_OWN_FILTER;
    if (filter_charge() == 0)
        return REASON_NO_RESOURCES;
    if (facts->attached != (whose == OURS ? filter_charge() : 0))
        return REASON_UNSUPPORTED_SOCKET;
    return REASON_NONE;
}

bool listener_filter_attach(int listener, struct socket_facts *facts)
{
    if (facts->attached == 0 && !attach(listener))
        return false;
    facts->attached = filter_charge();
    return true;
}

void listener_filter_detach(int listener)
{
    if (whose_filter(listener) == OURS)
        sockopt_set(listener, SOL_SOCKET, SO_DETACH_FILTER, 0);
}

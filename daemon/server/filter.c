#include "daemon/server/filter.h"

#include "daemon/net/sockopt.h"
#include "proto/gate.h"

#include <string.h>
#include <unistd.h>

enum whose {
    NOBODYS,
    OURS,
    A_GATE,
    THE_PROGRAMS,
};

static struct filter *our_filter(void)
{
    static struct filter filter;

    if (filter.length == 0)
        filter_for_listener(&filter);
    return &filter;
}

static bool attach(int fd, struct filter *filter)
{
    return sockopt_attach_filter(fd, filter->code, filter->length);
}

/* What the kernel charges a socket for a filter, or 0 if that cannot be found. */
static uint32_t charge_for(struct filter *filter)
{
    struct socket_facts facts;
    int sample = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (sample < 0)
        return 0;

    bool known = attach(sample, filter) && inspect_socket(sample, &facts) == REASON_NONE;
    close(sample);
    return known ? facts.attached : 0;
}

static uint32_t our_charge(void)
{
    static uint32_t charge;

    if (charge == 0)
        charge = charge_for(our_filter());
    return charge;
}

/* SO_GET_FILTER counts instructions, and fails for a longer filter or an eBPF one. */
static enum whose read_filter(int fd, struct filter *found)
{
    socklen_t length = FILTER_MAX_LENGTH;

    if (getsockopt(fd, SOL_SOCKET, SO_GET_FILTER, found->code, &length) != 0)
        return THE_PROGRAMS;
    found->length = (unsigned short)length;
    if (length == 0)
        return NOBODYS;
    if (filter_is_gate(found))
        return A_GATE;
    return filter_equal(found, our_filter()) ? OURS : THE_PROGRAMS;
}

enum reason listener_filter_check(int listener, const struct socket_facts *facts,
                                  const struct encryption_terms *terms)
{
    struct filter found;
    enum whose whose = read_filter(listener, &found);

    if (whose == THE_PROGRAMS ||
        (whose == NOBODYS && sockopt_get(listener, SOL_SOCKET, SO_LOCK_FILTER)))
        return REASON_OWN_FILTER;
    if (whose == A_GATE && terms->level <= INSPACE_ENCRYPT_TRY)
        return REASON_NOT_ENCRYPTED;

    uint32_t charge = whose == A_GATE ? charge_for(&found) : our_charge();
    if (charge == 0)
        return REASON_NO_RESOURCES;
    return facts->attached == (whose == NOBODYS ? 0 : charge) ? REASON_NONE
                                                              : REASON_UNSUPPORTED_SOCKET;
}

bool listener_filter_attach(int listener, struct socket_facts *facts,
                            const struct encryption_terms *terms)
{
    struct filter gate;
    struct filter found;

    if (terms->level <= INSPACE_ENCRYPT_TRY) {
        if (facts->attached == 0 && !attach(listener, our_filter()))
            return false;
        facts->attached = our_charge();
    } else {
        if (!gate_build(&gate, terms->only, terms->except))
            return false;
        if (read_filter(listener, &found) != A_GATE || !filter_equal(&found, &gate))
            facts->attached = attach(listener, &gate) ? charge_for(&gate) : 0;
    }
    return facts->attached != 0;
}

void listener_filter_detach(int listener)
{
    if (read_filter(listener, &(struct filter){0}) == OURS)
        sockopt_set(listener, SOL_SOCKET, SO_DETACH_FILTER, 0);
}

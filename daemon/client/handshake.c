#include "daemon/client/handshake.h"

#include "daemon/base/handle.h"
#include "daemon/net/secret.h"

#include <errno.h>
#include <string.h>

enum {
    NS_PER_US = 1000,
    US_PER_MS = 1000,
    REPLAY_WAIT_MS = 20,
    REPLAY_MAX = 64,
    SEGMENT_URG = 0x20,
};

uint64_t handshake_now(void)
{
    return uv_hrtime() / NS_PER_US;
}

static bool is_over(const struct handshake *handshake)
{
    return uv_is_closing((const uv_handle_t *)&handshake->timer);
}

/* Returns 0 or an errno value. */
static int hold_port(struct handshake *handshake, const struct endpoint *source,
                     struct reservation *reservation)
{
    struct handshakes *handshakes = handshake->handshakes;
    int error = holder_reserve(
        handshakes->holders, &reservation->holder, source, &handshake->peer, &handshake->routing,
        handshake->reserved == 0 && handshake->fast_open && !handshake->any_port ? EARLY_REPLY
                                                                                 : EARLY_NONE);

    if (error != 0)
        return error;

    /* The same ends can be held once for each device, but only one can be told its segments. */
    const struct reservation *rival =
        reservations_find(handshakes->reservations, &reservation->holder.local, &handshake->peer);
    if (!rival || rival->holder.fd < 0)
        return 0;
    holder_release(handshakes->holders, &reservation->holder);
    return EADDRNOTAVAIL;
}

/* §2.1.1: both SYNs have the same addresses, even where routes spread flows over several. */
static int hold_port_beside_first(struct handshake *handshake, struct reservation *reservation)
{
    struct endpoint first = handshake->reservations[0].holder.local;
    int error = hold_port(handshake, &handshake->source, reservation);

    if (error != 0 || handshake->reserved == 0 ||
        memcmp(first.address, reservation->holder.local.address, sizeof first.address) == 0)
        return error;
    holder_release(handshake->handshakes->holders, &reservation->holder);
    first.port = 0;
    return hold_port(handshake, &first, reservation);
}

static bool reserve(void *context, struct client_port *out)
{
    struct handshake *handshake = context;

    if (handshake->reserved == CLIENT_PORTS_MAX || !user_charge(handshake->user, 1)) {
        errno = EDQUOT;
        return false;
    }

    struct reservation *reservation = &handshake->reservations[handshake->reserved];
    int error = hold_port_beside_first(handshake, reservation);
    if (error != 0) {
        user_refund(handshake->user, 1);
        errno = error;
        return false;
    }
    reservation->owner = handshake;
    handshake->reserved++;
    reservations_add(handshake->handshakes->reservations, reservation);

    struct clocks clocks = secret_clocks(&reservation->holder.local, &handshake->peer);
    *out = (struct client_port){reservation->holder.local, clocks.isn, clocks.timestamp_offset};
    return true;
}

/*
 * A server that is in TIME_WAIT from the kernel's last use of a port may answer with a bare ACK,
 * and a Fast Open reply follows its SYN/ACK-U at once. Only the usual lone SYN-U does without.
 */
static bool needs_overhearing(const struct handshake *handshake, const struct segment *segment)
{
    return segment->flags == SEGMENT_SYN &&
           (handshake->fast_open || handshake->reserved > 1 || segment->data.size == 0);
}

/* As for the kernel, a segment that cannot be sent is one that was lost. */
static void send_segment(void *context, const struct segment *segment)
{
    struct handshake *handshake = context;

    if (needs_overhearing(handshake, segment))
        reservations_overhear(handshake->handshakes->reservations, handshake->reservations,
                              handshake->reserved, true);
    if (handshake->events && handshake->events->segment)
        handshake->events->segment(handshake->owner, segment, true);
    if (raw_send(handshake->handshakes->raw, segment, &handshake->routing) == EMSGSIZE)
        route_forget();
}

static void destroy(struct handshake *handshake)
{
    struct handshakes *handshakes = handshake->handshakes;

    for (unsigned i = 0; i < handshake->reserved; i++) {
        struct reservation *reservation = &handshake->reservations[i];

        reservations_remove(handshakes->reservations, reservation);
        holder_release(handshakes->holders, &reservation->holder);
    }
    raw_release(handshakes->raw, RAW_CLIENT, endpoint_is_v4(&handshake->peer));
    user_refund(handshake->user, handshake->reserved);
    g_queue_unlink(&handshakes->all, &handshake->link);
    g_free(handshake->storage);
    uv_close((uv_handle_t *)&handshake->timer, handle_free_data);
}

static void on_timer(uv_timer_t *timer)
{
    struct handshake *handshake = timer->data;

    handshake->replay_port = 0;
    client_tick(&handshake->machine, handshake_now());
    handshake_advance(handshake);
}

static void schedule(struct handshake *handshake)
{
    uint64_t deadline = client_deadline(&handshake->machine);
    uint64_t now_ms = uv_now(handshake->timer.loop);

    if (deadline != CLIENT_NEVER) {
        uint64_t due_ms = deadline / US_PER_MS + 1;

        uv_timer_start(&handshake->timer, on_timer, due_ms > now_ms ? due_ms - now_ms : 1, 0);
    } else if (handshake->events) {
        uv_timer_stop(&handshake->timer);
    } else if (handshake->replay_port) {
        uv_timer_start(&handshake->timer, on_timer, REPLAY_WAIT_MS, 0);
    } else {
        destroy(handshake);
    }
}

static void teach_whitelist(struct handshake *handshake)
{
    enum hint lesson = client_lesson(&handshake->machine);

    if (lesson == handshake->taught || lesson == HINT_NONE || !handshake->handshakes->whitelist)
        return;
    handshake->taught = lesson;
    whitelist_learn(handshake->handshakes->whitelist, &handshake->peer, lesson,
                    client_rtt(&handshake->machine));
}

void handshake_advance(struct handshake *handshake)
{
    teach_whitelist(handshake);
    if (handshake->events)
        handshake->events->progress(handshake->owner);
    if (!is_over(handshake))
        schedule(handshake);
}

static struct handshake *handshake_new(struct handshakes *handshakes,
                                       const struct handshake_request *request)
{
    struct handshake *handshake = g_try_new(struct handshake, 1);

    if (!handshake)
        return NULL;
    *handshake = (struct handshake){
        .routing = request->routing,
        .handshakes = handshakes,
        .user = request->user,
        .events = request->events,
        .owner = request->owner,
        .source = request->facts->local,
        .peer = request->plan.peer,
        .fast_open = request->own.fast_open,
        .has_cookie = request->own.fast_open && request->own.fast_open_cookie.size > 0,
        .any_port = request->any_port,
        .link.data = handshake,
    };
    uv_timer_init(handshakes->loop, &handshake->timer);
    handshake->timer.data = handshake;
    g_queue_push_tail_link(&handshakes->all, &handshake->link);
    raw_hold(handshakes->raw, RAW_CLIENT, endpoint_is_v4(&handshake->peer));
    return handshake;
}

/* Gives the plan copies of the options, as it may outlive its owner, and room for the SYN-U. */
static int store_syn_u(struct handshake *handshake, struct client_plan *plan,
                       const struct own_options *own)
{
    struct syn_data *syn_u = &plan->syn_u;
    size_t options_room = syn_u->prefix.size + syn_u->suffix.size + OWN_OPTIONS_MAX;
    size_t data_room = syn_data_size(syn_u) + options_padded_size(OWN_OPTIONS_MAX) +
                       (plan->awaits_payload ? FIRST_WRITE_MAX : 0);
    uint8_t *storage = g_try_malloc(options_room + size_min(data_room, plan->path_mss));

    if (!storage)
        return ENOMEM;
    handshake->storage = storage;
    syn_u->suffix = opening_put_suffix(bytes_put(storage, syn_u->prefix), syn_u->suffix, own);
    syn_u->prefix.data = storage;
    plan->buffer = storage + options_room;
    return client_buffer_size(plan) > 0 ? 0 : EMSGSIZE;
}

static int complete_plan(struct handshake *handshake, const struct handshake_request *request,
                         struct client_plan *plan)
{
    if (!reserve(handshake, &plan->port))
        return errno;

    int mtu = route_mtu(&plan->port.local, &plan->peer, &handshake->routing);
    if (mtu <= 0)
        return mtu < 0 ? -mtu : ENETUNREACH;
    plan->path_mss = segment_mss(&plan->peer, (unsigned)mtu);
    plan->offer = inspect_offer(request->facts, plan->path_mss, &plan->window);
    return store_syn_u(handshake, plan, &request->own);
}

struct handshake *handshake_start(struct handshakes *handshakes,
                                  const struct handshake_request *request)
{
    static const struct client_io io = {reserve, send_segment};
    struct client_plan plan = request->plan;
    struct handshake *handshake = handshake_new(handshakes, request);
    int error = handshake ? complete_plan(handshake, request, &plan) : ENOMEM;

    if (error != 0) {
        if (handshake)
            destroy(handshake);
        errno = error;
        return NULL;
    }
    client_start(&handshake->machine, &plan, &io, handshake, handshake_now());
    client_limit(&handshake->machine, request->syn_retries, request->timeout_ms);
    schedule(handshake);
    return handshake;
}

enum reason handshake_failure(int error)
{
    switch (error) {
    case EMSGSIZE:
        return REASON_OPTIONS_TOO_BIG;
    case EDQUOT:
        return REASON_DAEMON_FULL;
    case EADDRNOTAVAIL:
    case EMFILE:
    case ENFILE:
    case ENOBUFS:
    case ENOMEM:
        return REASON_NO_RESOURCES;
    default:
        return REASON_UNREACHABLE;
    }
}

/* RFC 7413: a server that hands out a first cookie keeps the payload until our ACK. */
static enum early_segments early_segments(const struct handshake *handshake)
{
    const struct client *machine = &handshake->machine;

    if (handshake->fast_open && machine->outcome == CLIENT_UPGRADED &&
        (handshake->has_cookie || opening_fast_open_cookie(&machine->answer).size == 0))
        return EARLY_REPLY;
    return client_may_be_answered_again(machine, handshake_now()) ? EARLY_DUPLICATE : EARLY_NONE;
}

int handshake_hand_off(struct handshake *handshake, int fd, const struct socket_facts *facts,
                       struct repair *repair)
{
    struct holders *holders = handshake->handshakes->holders;
    struct holder *holder = &handshake->reservations[0].holder;

    for (unsigned i = 1; i < handshake->reserved; i++)
        if (handshake->reservations[i].holder.local.port == repair->local.port)
            holder = &handshake->reservations[i].holder;

    enum early_segments early = early_segments(handshake);
    int error = holder_hand_off(holders, holder, fd, facts, *repair, early);
    if (error == 0 && early == EARLY_REPLY)
        handshake->replay_port = repair->local.port;
    return error;
}

void handshake_release(struct handshake *handshake)
{
    if (handshake->machine.outcome == CLIENT_PENDING)
        client_cancel(&handshake->machine);
    handshake->events = NULL;
    reservations_overhear(handshake->handshakes->reservations, handshake->reservations,
                          handshake->reserved, false);
    handshake_advance(handshake);
}

/*
 * The holder drops what reaches it before the hand-off. Replaying that saves the round trip that
 * Fast Open is for, where a retransmission would lose it again. A duplicate does no harm.
 */
static bool replay(struct handshake *handshake, const struct segment *segment)
{
    if (!handshake->replay_port || segment->destination.port != handshake->replay_port)
        return false;
    if (!(segment->flags & (SEGMENT_SYN | SEGMENT_URG)) && handshake->replayed++ < REPLAY_MAX)
        raw_replay(handshake->handshakes->raw, segment);
    return true;
}

static struct handshake *find(const struct handshakes *handshakes, const struct endpoint *local,
                              const struct endpoint *peer)
{
    const struct reservation *found = reservations_find(handshakes->reservations, local, peer);

    return found ? found->owner : NULL;
}

bool handshakes_receive(struct handshakes *handshakes, const struct segment *segment, int device)
{
    struct handshake *handshake = find(handshakes, &segment->destination, &segment->source);

    if (!handshake)
        return false;
    if ((handshake->routing.device && device != handshake->routing.device) ||
        replay(handshake, segment))
        return true;
    if (handshake->events && handshake->events->segment)
        handshake->events->segment(handshake->owner, segment, false);
    client_receive(&handshake->machine, segment, handshake_now());
    handshake_advance(handshake);
    return true;
}

void handshakes_receive_error(struct handshakes *handshakes, const struct icmp_error *error)
{
    struct handshake *handshake = find(handshakes, &error->source, &error->destination);

    if (!handshake)
        return;
    if (handshake->events && handshake->events->icmp_error)
        handshake->events->icmp_error(handshake->owner, error);
    client_receive_error(&handshake->machine, error, handshake_now());
    handshake_advance(handshake);
}

void handshakes_open(struct handshakes *handshakes)
{
    handshakes->reservations = reservations_new(handshakes->raw);
    g_queue_init(&handshakes->all);
}

void handshakes_close(struct handshakes *handshakes)
{
    while (handshakes->all.head) {
        struct handshake *handshake = handshakes->all.head->data;

        client_cancel(&handshake->machine);
        destroy(handshake);
    }
    reservations_free(handshakes->reservations);
}

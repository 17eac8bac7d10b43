#include "daemon/client/handshake.h"

#include "daemon/base/handle.h"
#include "daemon/client/lesson.h"
#include "daemon/net/secret.h"

#include <errno.h>
#include <string.h>

enum {
    NS_PER_US = 1000,
    US_PER_MS = 1000,
    REPLAY_WAIT_MS = 20,
    REPLAY_MAX = 64,
    EARLY_ANSWER_WAITS = 200, /* of a millisecond each */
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
    bool expects_reply = handshake->reserved == 0 && handshake->fast_open && !handshake->any_port;
    int error = 0;

    if (handshake->own_syn)
        reservation->holder = (struct holder){handshake->own_syn->local, handshake->peer, .fd = -1};
    else
        error = holder_reserve(handshakes->holders, &reservation->holder, source, &handshake->peer,
                               &handshake->routing, expects_reply ? EARLY_REPLY : EARLY_NONE);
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

static void send_from_own_socket(struct handshake *handshake, const struct segment *segment)
{
    own_syn_send(handshake->own_syn, segment);
    if (segment->flags & SEGMENT_SYN)
        handshake->own_syn_expiry =
            segment->data.size > 0 ? handshake_now() + OWN_SYN_U_LIFE_MS * US_PER_MS : 0;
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
    if (handshake->own_syn)
        send_from_own_socket(handshake, segment);
    else if (!handshake->machine.plan.one_port &&
             raw_send(handshake->handshakes->raw, segment, &handshake->routing) == EMSGSIZE)
        route_forget();
}

static struct bytes revise(void *context, const struct bytes *token)
{
    struct handshake *handshake = context;

    return syn_u_revise(&handshake->syn_u, token);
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
    syn_u_clear(&handshake->syn_u);
    g_free(handshake->early_answer);
    uv_close((uv_handle_t *)&handshake->timer, handle_free_data);
}

static void receive(struct handshake *handshake, const struct segment *segment)
{
    if (handshake->events && handshake->events->segment)
        handshake->events->segment(handshake->owner, segment, false);
    client_receive(&handshake->machine, segment, handshake_now());
}

static struct segment *copy_segment(const struct segment *segment)
{
    struct segment *copy = g_malloc(sizeof *copy + segment->options.size + segment->data.size);
    uint8_t *options = (uint8_t *)(copy + 1);

    *copy = *segment;
    copy->options.data = options;
    copy->data.data = bytes_put(options, segment->options);
    bytes_put(options + segment->options.size, segment->data);
    return copy;
}

/* The machine must not get ahead of the program's socket. */
static void receive_beside_own_socket(struct handshake *handshake, const struct segment *segment)
{
    enum own_syn_hearing hearing = own_syn_hear(handshake->own_syn, segment);

    if (hearing == OWN_SYN_HEARD)
        receive(handshake, segment);
    else if (hearing == OWN_SYN_NOT_YET && !handshake->early_answer &&
             handshake->early_answer_waits++ < EARLY_ANSWER_WAITS)
        handshake->early_answer = copy_segment(segment);
}

/* The kernel would not put all of the SYN-U's data in one segment, which is as an ICMP error. */
static void heed_own_socket(struct handshake *handshake)
{
    struct own_syn *own = handshake->own_syn;
    struct icmp_error too_big = {own->local, own->peer, handshake->machine.upgraded.port.isn,
                                 EMSGSIZE};

    if (own->error == EMSGSIZE) {
        own->error = 0;
        client_receive_error(&handshake->machine, &too_big, handshake_now());
    }
    if (handshake->own_syn_expiry && handshake_now() >= handshake->own_syn_expiry) {
        handshake->own_syn_expiry = 0;
        own_syn_expire(own);
    }
}

static void on_timer(uv_timer_t *timer)
{
    struct handshake *handshake = timer->data;
    g_autofree struct segment *answer = g_steal_pointer(&handshake->early_answer);

    handshake->replay_port = 0;
    if (answer && handshake->own_syn)
        receive_beside_own_socket(handshake, answer);
    if (handshake->own_syn)
        heed_own_socket(handshake);
    if (!handshake->early_answer)
        client_tick(&handshake->machine, handshake_now());
    handshake_advance(handshake);
}

static uint64_t next_deadline(const struct handshake *handshake)
{
    uint64_t deadline = client_deadline(&handshake->machine);

    if (!handshake->own_syn)
        return deadline;
    if (handshake->early_answer || handshake->own_syn->error)
        return 0;
    return handshake->own_syn_expiry ? MIN(deadline, handshake->own_syn_expiry) : deadline;
}

static void schedule(struct handshake *handshake)
{
    uint64_t deadline = next_deadline(handshake);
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
    lesson_teach(handshake->handshakes->whitelist, &handshake->subject, lesson,
                 &handshake->machine);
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
        .subject = lesson_subject(&request->plan, request->user->uid, request->routing.device),
        .syn_u = {.own = request->own, .key = request->key},
        .own_syn = request->own_syn,
        .link.data = handshake,
    };
    uv_timer_init(handshakes->loop, &handshake->timer);
    handshake->timer.data = handshake;
    g_queue_push_tail_link(&handshakes->all, &handshake->link);
    raw_hold(handshakes->raw, RAW_CLIENT, endpoint_is_v4(&handshake->peer));
    return handshake;
}

/* The kernel chooses the Outer options, and checks the answer's against them. */
static int plan_for_own_socket(const struct own_syn *own, struct client_plan *plan)
{
    plan->path_mss = own->path_mss;
    plan->syn_data_max = (uint16_t)own_syn_capacity(own);
    return plan->syn_data_max > 0 ? 0 : EMSGSIZE;
}

static int plan_for_raw_socket(const struct handshake_request *request, struct client_plan *plan)
{
    int mtu = route_mtu(&plan->port.local, &plan->peer, &request->routing);

    if (mtu <= 0)
        return mtu < 0 ? -mtu : ENETUNREACH;
    plan->path_mss = segment_mss(&plan->peer, (unsigned)mtu);
    plan->offer = inspect_offer(request->facts, plan->path_mss, &plan->window);
    return 0;
}

static int complete_plan(struct handshake *handshake, const struct handshake_request *request,
                         struct client_plan *plan)
{
    struct whitelist *whitelist = handshake->handshakes->whitelist;

    if (!reserve(handshake, &plan->port))
        return errno;

    int error = request->own_syn ? plan_for_own_socket(request->own_syn, plan)
                                 : plan_for_raw_socket(request, plan);
    bool with_kem = request->key && (request->key->kem_policy == KEM_REQUIRED || !whitelist ||
                                     !lesson_kem_is_lost(whitelist, &plan->peer));

    return error != 0 ? error : syn_u_compose(&handshake->syn_u, plan, with_kem);
}

struct handshake *handshake_start(struct handshakes *handshakes,
                                  const struct handshake_request *request)
{
    static const struct client_io io = {reserve, send_segment, revise};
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
    case ENOKEY:
        return REASON_NOT_POST_QUANTUM;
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
    handshake->own_syn = NULL;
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
    if ((handshake->routing.device && !handshake->own_syn && device != handshake->routing.device) ||
        replay(handshake, segment))
        return true;
    if (handshake->own_syn)
        receive_beside_own_socket(handshake, segment);
    else
        receive(handshake, segment);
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

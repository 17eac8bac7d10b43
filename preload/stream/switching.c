#include "preload/stream/switching.h"

#include <inspace.h>

SHARED_OWNER(switching);

enum {
    AUTO_QUIET_SIZE = 1 << 20,
};

void switching_start(struct sock *sock)
{
    struct mode_switch *state = &writable_switching(sock)->state;

    state->keep_framed = sock->shared->choices.keep_framed;
    state->wanted = sock->shared->choices.mode == INSPACE_MODE_HANDSHAKE;
}

void switching_follow_choices(struct sock *sock, bool new_mode)
{
    struct mode_switch *state = &writable_switching(sock)->state;

    state->keep_framed = sock->shared->choices.keep_framed;
    if (new_mode)
        state->wanted = sock->shared->choices.mode >= INSPACE_MODE_HANDSHAKE;
}

void switching_received(struct sock *sock, enum switch_message message)
{
    mode_switch_received(&writable_switching(sock)->state, message);
}

void switching_sent(struct sock *sock, enum switch_message message)
{
    mode_switch_sent(&writable_switching(sock)->state, message);
}

void switching_count_received(struct sock *sock, size_t size)
{
    if (sock->shared->choices.mode == INSPACE_MODE_AUTO)
        writable_switching(sock)->quiet_received += size;
}

void switching_count_sent(struct sock *sock, size_t size)
{
    if (sock->shared->choices.mode == INSPACE_MODE_AUTO)
        writable_switching(sock)->quiet_sent += size;
}

void switching_note_option(struct sock *sock)
{
    writable_switching(sock)->quiet_received = writable_switching(sock)->quiet_sent = 0;
}

enum switch_message switching_due(struct sock *sock, size_t options_size, size_t payload_size)
{
    struct shared_switching *switching = writable_switching(sock);

    /* Only ahead of payload: a frame that nobody reads would make the peer's close reset. */
    if (payload_size == 0 || options_size + MODE_SWITCH_SIZE > OPTIONS_MAX_SIZE)
        return SWITCH_NONE;
    if (sock->shared->encrypted)
        return switching->state.requests_received != switching->state.requests_answered
                   ? SWITCH_REFUSE
                   : SWITCH_NONE;
    if (sock->shared->choices.mode == INSPACE_MODE_AUTO && options_size == 0 &&
        switching->quiet_sent + switching->quiet_received >= AUTO_QUIET_SIZE)
        switching->state.wanted = true;
    return mode_switch_due(&switching->state);
}

#include "daemon/client/hand_off.h"

#include "daemon/client/delivery.h"
#include "daemon/control/linger.h"

#include <errno.h>
#include <string.h>

/* Returns 0 or an errno value. */
static int repair_socket(struct delivery *delivery, const struct client_winner *winner,
                         struct bytes echo)
{
    struct connect *connect = delivery->connect;
    struct repair repair = {
        .local = winner->local,
        .peer = delivery->reply.peer,
        .scope_id = (uint32_t)connect->handshake->routing.device,
        .terms = winner->terms,
        .timestamp = winner->timestamp,
        .send_next = winner->send_next + (uint32_t)echo.size,
        .receive_next = winner->receive_next,
        .send_window = winner->send_window,
        .receive_window = winner->receive_window,
        .unread = winner->answer.payload,
        .unacknowledged = echo,
        .report_ack = delivery->awaits_ack,
    };

    return handshake_hand_off(connect->handshake, delivery->socket, &connect->facts, &repair);
}

/* The kernel has had the SYN/ACK itself, and has gone by its Outer options. */
static int complete_own_socket(struct delivery *delivery, const struct client_winner *winner,
                               struct bytes first)
{
    const struct syn_data *answer = &winner->answer;
    bool upgraded = delivery->reply.type != REPLY_ORDINARY;
    size_t header_size = winner->answer_size - answer->payload.size;

    /* It would also send unacknowledged payload at once, and bare. */
    if (upgraded && (offer_read((struct bytes){0}, answer).scales_window ||
                     (answer->layout == INSPACE_LAYOUT_TAIL && answer->payload.size > 0) ||
                     (delivery->awaits_ack && delivery->connect->payload)))
        return EOPNOTSUPP;
    if (!repair_send(delivery->socket, first, delivery->awaits_ack))
        return errno;
    return own_syn_complete(delivery->connect->own_syn, header_size);
}

/* Payload that the server has acknowledged must not be sent again on another connection. */
static void report_failure(const struct delivery *delivery, int error, bool payload_was_taken)
{
    struct connect *connect = delivery->connect;

    client_cancel(&connect->handshake->machine);
    if (connect->own_syn)
        own_syn_close(connect->own_syn);
    close_foreign(delivery->socket);
    if (error == EBUSY)
        connect_fail_tampered(connect);
    else
        connect_fail(connect, REASON_HAND_OFF_FAILED, payload_was_taken ? ECONNABORTED : 0);
}

static struct delivery delivery_of(struct connect *connect, const struct client_winner *winner)
{
    const struct client *machine = &connect->handshake->machine;

    return (struct delivery){
        .connect = connect,
        .reply.type = machine->outcome == CLIENT_UPGRADED ? REPLY_UPGRADED : REPLY_ORDINARY,
        .reply.reason = machine->reason,
        .reply.local = winner->local,
        .reply.peer = machine->plan.peer,
        .answer = winner->answer,
        .opening = winner->opening,
        .awaits_ack = opening_has_echo_cookie(&winner->answer),
    };
}

/* Gives the connection to the kernel, and sends the final ACK with `first` on it. */
static void complete(struct delivery *delivery, const struct client_winner *winner,
                     struct bytes first)
{
    struct connect *connect = delivery->connect;
    struct client *machine = &connect->handshake->machine;
    struct bytes cookie = opening_fast_open_cookie(&winner->answer);

    delivery->socket = connect_take_socket(connect);
    if (delivery->socket < 0) { /* the library has taken it back */
        client_cancel(machine);
        connect_drop(connect);
        return;
    }

    int error = (connect->own_syn ? complete_own_socket : repair_socket)(delivery, winner, first);
    if (error != 0) {
        report_failure(delivery, error, winner->opening.sent.payload > 0);
        return;
    }
    client_acknowledge(machine, winner, first);
    if (cookie.size > 0)
        fast_open_remember(connect->fast_open, &delivery->reply.peer, cookie);
    delivery_begin(delivery);
}

static void complete_in_clear(struct connect *connect, const struct client_winner *winner)
{
    static uint8_t scratch[SEGMENT_MAX_SIZE + OPENING_OVERHEAD];
    struct delivery delivery = delivery_of(connect, winner);
    struct bytes echo = {0};

    /* §2.3.1.3. Without a cookie, the frame can wait for the window and the program's payload. */
    if (delivery.awaits_ack || winner->send_window >= OPENING_OVERHEAD)
        echo = opening_put_echo(&delivery.opening, &winner->answer, scratch);
    complete(&delivery, winner, echo);
}

static struct bytes without_our_options(struct bytes list, uint8_t *out)
{
    return (struct bytes){out, crypto_options_remove(list, out)};
}

static void complete_encrypted(struct connect *connect, const struct client_winner *winner,
                               const struct key_outcome *outcome)
{
    static uint8_t lists[SEGMENT_MAX_SIZE];
    struct delivery delivery = delivery_of(connect, winner);
    struct bytes frame = {outcome->frame.octets, outcome->frame.size};
    size_t room = size_min(winner->send_window,
                           winner->terms.mss - size_min(winner->terms.mss, SEGMENT_OPTIONS_MAX));
    bool rides_on_ack = connect->own_syn || frame.size <= room;

    delivery.reply.type = REPLY_ENCRYPTED;
    delivery.opening =
        (struct opening){.received.switch_message = winner->opening.received.switch_message};
    delivery.encryption = outcome->reply;
    delivery.answer.prefix = without_our_options(winner->answer.prefix, lists);
    delivery.answer.suffix =
        without_our_options(winner->answer.suffix, lists + delivery.answer.prefix.size);
    delivery.unwritten = rides_on_ack ? (struct bytes){0} : frame;
    complete(&delivery, winner, rides_on_ack ? frame : (struct bytes){0});
    explicit_bzero(&delivery, sizeof delivery);
}

/* A server that has declined leaves a sound connection. One that has answered badly does not. */
static void conclude_key_agreement(struct connect *connect, const struct client_winner *winner)
{
    struct client *machine = &connect->handshake->machine;
    struct key_outcome outcome;

    key_offer_conclude(connect->key, &machine->plan.peer, &winner->syn, &winner->answer, &outcome);
    if (outcome.reason == REASON_NONE) {
        complete_encrypted(connect, winner, &outcome);
    } else if (outcome.reason == REASON_NOT_ENCRYPTED && !machine->plan.requires_key) {
        complete_in_clear(connect, winner);
    } else {
        client_cancel(machine);
        connect_refuse_peer(connect, outcome.reason, &outcome.refusal);
    }
    explicit_bzero(&outcome, sizeof outcome);
}

void hand_off_begin(struct connect *connect)
{
    const struct client *machine = &connect->handshake->machine;
    struct client_winner winner = client_winner(machine, handshake_now());

    if (machine->plan.offers_key && winner.syn.suffix.size > 0)
        conclude_key_agreement(connect, &winner);
    else
        complete_in_clear(connect, &winner);
}

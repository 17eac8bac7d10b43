/*
 * From the program to the connection.
 *
 * One octet always stays unread in our end of the pair. Closing that end, even by being killed,
 * then gives the program ECONNRESET, so a failure never passes for the end of the stream.
 */
#include "preload/base/message.h"
#include "preload/base/sys.h"
#include "preload/relay/relay.h"
#include "preload/relay/transfer.h"
#include "preload/stream/send.h"
#include "preload/stream/sender.h"

#include <unistd.h>

static uint8_t buffer[64 * 1024];

/* Returns as recv does. A claim's channel comes with the last octet. */
static ssize_t peek(struct relay *relay, int *channel)
{
    struct message message = {.pieces = {{buffer, sizeof buffer}}, .count = 1};

    pthread_mutex_lock(&relay->lock);
    socket_set(relay->near, SOL_SOCKET, SO_PEEK_OFF, 1);

    ssize_t size = message_receive(relay->near, &message, MSG_PEEK);
    relay->left_unread |= size == -ECONNRESET;
    pthread_mutex_unlock(&relay->lock);
    *channel = message.descriptors[0];
    return size == -ECONNRESET ? 0 : size;
}

static void consume(struct relay *relay, size_t size)
{
    pthread_mutex_lock(&relay->lock);
    for (ssize_t taken; size > 0 && (taken = recv(relay->near, buffer, size, MSG_DONTWAIT)) > 0;) {
        size -= (size_t)taken;
        relay->shared->sent += (uint32_t)taken;
    }
    pthread_mutex_unlock(&relay->lock);
}

/* False if the connection is full. After a failure, the program's writes fail too. */
static bool pass_on(struct relay *relay, size_t size)
{
    struct sending call = {
        .sock = relay->sock,
        .fd = relay->connection,
        .flags = MSG_DONTWAIT | MSG_NOSIGNAL,
        .size = size,
        .from = {&(struct iovec){buffer, size}, 1, 0},
    };
    ssize_t sent = relay->failed ? (ssize_t)size : stream_send(&call);

    if (sent < 0 && sent != -EAGAIN) {
        if (sent != -EPIPE)
            sock_set_error(relay->sock, (int)-sent);
        relay->failed = true;
        shutdown(relay->near, SHUT_RD);
        return true;
    }
    consume(relay, sent > 0 ? (size_t)sent : 0);
    return sent == (ssize_t)size;
}

static void answer_claim(struct relay *relay, int channel)
{
    struct message claim = {.pieces = {{buffer, 1}}, .count = 1};

    message_receive(channel, &claim, 0);
    /* Any other arena has more in it than this connection. */
    if (claim.descriptors[0] >= 0 && relay->sock->arena->kind == ARENA_SINGLE) {
        pthread_mutex_lock(&relay->lock);
        relay_withdraw(relay, claim.descriptors[0]);
        pthread_mutex_unlock(&relay->lock);
        relay->over = transfer_send(channel, relay->sock, relay->connection, -1) == 0;
    }
    if (!relay->over)
        send(channel, "", 1, MSG_DONTWAIT | MSG_NOSIGNAL);
    close(claim.descriptors[0]);
    consume(relay, 1);
}

/* A program that closes leaves the connection to its other holders. A shutdown does not. */
static void reach_end(struct relay *relay)
{
    pthread_mutex_lock(&relay->lock);
    bool hung_up = poll_now(relay->near, 0) & POLLHUP;
    bool shut_down = !hung_up || relay->far >= 0;
    pthread_mutex_unlock(&relay->lock);

    if (shut_down && !relay->output_ended) {
        stream_finish_sending(relay->sock, relay->connection);
        shutdown(relay->connection, SHUT_WR);
    }
    relay->output_ended = true;
    relay->over = hung_up;
    if (hung_up)
        recv(relay->near, buffer, 1, MSG_DONTWAIT);
}

void relay_output(struct relay *relay)
{
    int channel;
    ssize_t size = -EAGAIN;

    stream_flush(relay->sock, relay->connection);
    for (bool going = true; going && !relay->over && (size = peek(relay, &channel)) > 0;) {
        if (channel >= 0 && size == 1)
            answer_claim(relay, channel);
        else
            going = pass_on(relay, (size_t)size - (channel >= 0));
        if (channel >= 0)
            close(channel);
        /* Input gets a turn, however fast the program writes. */
        if (!relay->over)
            relay_input(relay);
    }
    if (size == 0)
        reach_end(relay);
}

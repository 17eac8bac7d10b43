/*
 * Sends through io_uring if it can have a ring, and with write otherwise, as real programs do.
 * The other end always uses read. The argument says whether the ring comes "before" the
 * connection or "after" it. Prints which way it sent.
 */
#include "loopback.h"

#include <liburing.h>
#include <string.h>

static const char message[] = "through the ring";

static void send_through(struct io_uring *ring, int fd)
{
    struct io_uring_cqe *completion;

    io_uring_prep_send(io_uring_get_sqe(ring), fd, message, sizeof message, 0);
    CHECK(io_uring_submit(ring) == 1);
    CHECK(io_uring_wait_cqe(ring, &completion) == 0 && completion->res == sizeof message);
}

int main(int argc, char **argv)
{
    struct io_uring ring;
    char received[sizeof message];

    CHECK(argc == 2);
    bool before = strcmp(argv[1], "before") == 0;
    bool has_ring = before && io_uring_queue_init(1, &ring, 0) == 0;
    struct connection connection = connect_to_self();
    if (!before)
        has_ring = io_uring_queue_init(1, &ring, 0) == 0;

    if (has_ring)
        send_through(&ring, connection.client);
    else
        CHECK(write(connection.client, message, sizeof message) == sizeof message);
    CHECK(recv(connection.server, received, sizeof received, MSG_WAITALL) == sizeof received);
    CHECK(memcmp(received, message, sizeof message) == 0);
    puts(has_ring ? "ring" : "write");
    return EXIT_SUCCESS;
}

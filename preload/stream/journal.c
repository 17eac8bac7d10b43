#include "preload/stream/journal.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"

#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

enum {
    TRIES = 100,
};

static uint64_t acknowledged(int fd)
{
    struct tcp_info info = {0};

    kernel(getsockopt, fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    return info.tcpi_bytes_acked;
}

/* All that the kernel was ever given. An ACK between the two questions would spoil the sum. */
static bool count_written(int fd, uint32_t *out)
{
    for (int i = 0; i < TRIES && !process_is_sandboxed(); i++) {
        uint64_t before = acknowledged(fd);
        int queued = socket_query(fd, SIOCOUTQ);

        *out = (uint32_t)before + (uint32_t)queued;
        if (queued >= 0 && acknowledged(fd) == before)
            return true;
    }
    return false;
}

void journal_begin(struct sock *sock, int fd, size_t head_size, struct framer opened,
                   enum switch_message message)
{
    struct shared_journal *journal = &sock->shared->sender.journal;

    /* Counting costs system calls, and until the socket is shared there can be no survivor. */
    if (!journal->counting && sock_is_shared(sock))
        journal->counting = count_written(fd, &journal->written);
    journal->start = journal->written;
    journal->head_size = (uint32_t)head_size;
    journal->opened = opened;
    journal->message = (uint8_t)message;
    atomic_store_explicit(&journal->open, true, memory_order_release);
    atomic_signal_fence(memory_order_seq_cst);
}

void journal_end(struct sock *sock, ssize_t sent)
{
    struct shared_journal *journal = &sock->shared->sender.journal;

    journal->written = journal->start + (sent > 0 ? (uint32_t)sent : 0);
    atomic_store_explicit(&journal->open, false, memory_order_release);
}

bool journal_recover(struct sock *sock, int fd)
{
    struct shared_sender *sender = &sock->shared->sender;
    struct shared_journal *journal = &sender->journal;
    uint32_t written;

    if (!journal->open)
        return true;
    if (!journal->counting || !count_written(fd, &written))
        return false;

    uint32_t sent = written - journal->start;
    if (sent > 0 && sent < journal->head_size)
        return false;
    if (sent > 0) {
        sender->framer = journal->opened;
        sender->unsent_size = 0;
        framer_sent(&sender->framer, sent - journal->head_size);
        mode_switch_sent(&sock->shared->mode_switch, journal->message);
    }
    journal_end(sock, sent);
    return true;
}

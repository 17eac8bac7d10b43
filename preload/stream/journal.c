#include "preload/stream/journal.h"

#include "preload/stream/wire.h"

SHARED_OWNER(journal);

void journal_begin(struct sock *sock, int fd, size_t head_size, struct framer opened,
                   enum switch_message message)
{
    struct shared_journal *journal = writable_journal(sock);

    /* Counting costs system calls, and until the socket is shared there can be no survivor. */
    if (!journal->counting && sock_is_shared(sock))
        journal->counting = wire_written(wire_of(sock, fd), &journal->written);
    journal->start = journal->written;
    journal->head_size = (uint32_t)head_size;
    journal->opened = opened;
    journal->message = (uint8_t)message;
    atomic_store_explicit(&journal->open, true, memory_order_release);
    atomic_signal_fence(memory_order_seq_cst);
}

void journal_end(struct sock *sock, ssize_t sent)
{
    struct shared_journal *journal = writable_journal(sock);

    journal->written = journal->start + (sent > 0 ? (uint32_t)sent : 0);
    atomic_store_explicit(&journal->open, false, memory_order_release);
}

ssize_t journal_recover(struct sock *sock, int fd)
{
    const struct shared_journal *journal = &sock->shared->journal;
    uint32_t written;

    if (!journal->counting || !wire_written(wire_of(sock, fd), &written))
        return -1;

    uint32_t sent = written - journal->start;
    return sent > 0 && sent < journal->head_size ? -1 : (ssize_t)sent;
}

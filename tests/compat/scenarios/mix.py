"""Seeded random mixes of calls."""
import os
import random
import select
import socket
from socket import MSG_OOB, MSG_PEEK, MSG_TRUNC, MSG_WAITALL, SOL_SOCKET

from .kit import (PATIENCE, at_mark, attempt, epoll_of, epolled, file_of, libc, pair, polled,
                  selected, settle, tiny_pair, unread)


def split(rng, data):
    cuts = sorted(rng.randint(0, len(data)) for _ in range(rng.randint(0, 4)))
    return [data[start:end] for start, end in zip([0] + cuts, cuts + [len(data)])]


def send_somehow(rng, sock, data):
    def sendfile():
        with file_of(data) as file:
            return os.sendfile(sock.fileno(), file.fileno(), 0, len(data) + rng.randint(0, 9))

    def duplicate():
        with sock.dup() as copy:
            return copy.send(data)

    return attempt(rng.choice([
        lambda: sock.send(data), lambda: os.write(sock.fileno(), data),
        lambda: sock.sendmsg(split(rng, data)), lambda: os.writev(sock.fileno(), split(rng, data)),
        sendfile, duplicate]))


def receive_somehow(rng, sock, size):
    def scatter():
        pieces = [bytearray(piece) for piece in split(rng, bytes(size))]
        count = os.readv(sock.fileno(), pieces)
        return b"".join(pieces)[:count]

    return attempt(rng.choice([
        lambda: sock.recv(size), lambda: os.read(sock.fileno(), size), scatter,
        lambda: sock.recvmsg(size)[0], lambda: sock.recv(size, MSG_WAITALL)]))


def some_size(rng, most):
    return rng.randint(1, rng.choice([1, 4, 12, 300, most]))


def _steps(seed, extra_steps):
    """Buffers never fill and each step settles, so that every result is determined."""
    rng = random.Random(seed)
    ends = pair([(SOL_SOCKET, socket.SO_RCVBUF, 200_000)], blocking=False)
    ends[1].setsockopt(SOL_SOCKET, socket.SO_OOBINLINE, bool(extra_steps))
    events = select.EPOLLIN | select.EPOLLPRI | select.EPOLLRDHUP
    level = {end: epoll_of(end, events) for end in ends}
    steps = {
        "send": lambda: send_somehow(rng, sock, rng.randbytes(some_size(rng, 1500))),
        "receive": lambda: receive_somehow(rng, sock, some_size(rng, 4000)),
        "peek": lambda: attempt(sock.recv, some_size(rng, 4000), MSG_PEEK),
        "discard": lambda: libc("recv", sock, None, some_size(rng, 100), MSG_TRUNC),
        "look": lambda: (unread(sock), polled(sock), selected(sock), epolled(level[sock])),
        "send urgent": lambda: attempt(sock.send, rng.randbytes(some_size(rng, 9)), MSG_OOB),
        "receive urgent": lambda: attempt(sock.recv, 1, MSG_OOB | rng.choice([0, MSG_PEEK])),
        "at mark": lambda: at_mark(sock),
    }
    choices = ["send", "send", "receive", "receive", "receive", "peek", "discard", "look"]
    for number in range(400):
        sock, other = rng.sample(ends, 2)
        name = rng.choice(choices + extra_steps)
        if number == 350:
            sock.shutdown(socket.SHUT_WR)
        yield number, ends.index(sock), name, steps[name]()
        settle(sock, other)
        # A mark has to be seen before it is overtaken: urgent.an_overtaken_mark_that_no_call_saw.
        if extra_steps:
            yield polled(sock), polled(other)


def calls(seed):
    yield from _steps(seed, [])


def calls_with_urgent_data(seed):
    yield from _steps(seed, ["send urgent", "receive urgent", "at mark"])


def short_writes(seed):
    """Counts vary from run to run here. The data must not."""
    rng = random.Random(seed)
    data = rng.randbytes(300_000)
    a, b = tiny_pair(blocking=False)
    sent, received = 0, b""
    while len(received) < len(data):
        assert any(select.select([b], [a] if sent < len(data) else [], [], PATIENCE))
        if rng.random() < 0.5:
            count = send_somehow(rng, a, data[sent:sent + some_size(rng, 150_000)])
            sent += 0 if count == "EAGAIN" else count
        else:
            piece = receive_somehow(rng, b, some_size(rng, 20_000))
            received += b"" if piece == "EAGAIN" else piece
    yield received == data, attempt(b.recv, 1)

"""Urgent data (RFC 6093)."""
import fcntl
import os
import select
import signal
import socket
from socket import MSG_DONTWAIT, MSG_OOB, MSG_PEEK, MSG_WAITALL, SO_OOBINLINE, SOL_SOCKET

from . import kit
from .kit import (PATIENCE, Background, at_mark, attempt, await_event, deliver, epoll_of, epolled,
                  fill, hold_signal, libc, noise, pair, polled, read_exactly, read_to_end, selected,
                  tiny_pair, unread, was_signalled)

SO_PEEK_OFF = 42


def _both_ways():
    """A connection whose receiver takes urgent data out of band, then one that takes it in line."""
    for inline in 0, 1:
        a, b = pair()
        b.setsockopt(SOL_SOCKET, SO_OOBINLINE, inline)
        yield a, b


def _countable(sock):
    """FIONREAD, except past an in-line mark before Linux 6.9: a limit in docs/library.md."""
    has_peek_offset = isinstance(attempt(sock.getsockopt, SOL_SOCKET, SO_PEEK_OFF), int)
    exact = has_peek_offset or not sock.getsockopt(SOL_SOCKET, SO_OOBINLINE)
    return unread(sock) if exact else unread(sock) > 0


def state(sock):
    return at_mark(sock), _countable(sock), polled(sock), attempt(sock.recv, 1, MSG_OOB | MSG_PEEK)


def drain(sock, size=100):
    """Each read until none is left, with the state before it."""
    steps = []
    while not steps or steps[-1][1] not in ("EAGAIN", b""):
        steps.append((state(sock), attempt(sock.recv, size, MSG_DONTWAIT)))
    return steps + [state(sock)]


def none_was_sent():
    for a, b in _both_ways():
        deliver(a, b, b"abc")
        yield attempt(b.recv, 1, MSG_OOB), b.getsockopt(SOL_SOCKET, SO_OOBINLINE), drain(b)


def reads_stop_at_the_mark():
    for size in 1, 2, 100:
        for a, b in _both_ways():
            deliver(a, b, b"ab")
            deliver(a, b, b"cd!", flags=MSG_OOB)
            deliver(a, b, b"ef")
            yield from drain(b, size)


def taken_before_the_mark():
    for a, b in _both_ways():
        deliver(a, b, b"ab!", flags=MSG_OOB)
        deliver(a, b, b"cd")
        yield attempt(b.recvmsg, 10, 0, MSG_OOB), attempt(b.recv, 10, MSG_OOB)
        yield from drain(b)


def a_single_urgent_octet():
    for a, b in _both_ways():
        deliver(a, b, b"!", flags=MSG_OOB)
        yield state(b), selected(b), libc("sockatmark", b), attempt(b.recv, 1, MSG_OOB), state(b)
        deliver(a, b, b"ab")
        yield from drain(b)


def a_single_urgent_octet_after_data():
    for a, b in _both_ways():
        deliver(a, b, b"ab")
        deliver(a, b, b"!", flags=MSG_OOB)
        yield from drain(b, 2)
        deliver(a, b, b"cd")
        yield from drain(b)


def peeking_and_waiting_stop_at_the_mark():
    for a, b in _both_ways():
        deliver(a, b, b"ab!", flags=MSG_OOB)
        deliver(a, b, b"cd", b"ef")
        yield b.recv(100, MSG_PEEK), b.recv(5, MSG_WAITALL), state(b)
        yield b.recv(100, MSG_PEEK), state(b), b.recv(4, MSG_WAITALL), state(b)


def one_mark_overtakes_another():
    for a, b in _both_ways():
        deliver(a, b, b"ab1", b"cd2", flags=MSG_OOB)
        deliver(a, b, b"ef")
        yield from drain(b)


def an_overtaken_mark_that_no_call_saw():
    """Its octet stays in line, as on Linux if both marks go in one segment: docs/library.md."""
    for a, b in _both_ways():
        deliver(a, b, *([b"1", b"cd2"] if kit.UPGRADED else [b"1cd2"]), flags=MSG_OOB)
        deliver(a, b, b"ef")
        yield from drain(b)


def a_mark_overtakes_the_one_that_the_reader_stands_at():
    for taken in False, True:
        for a, b in _both_ways():
            deliver(a, b, b"ab1", flags=MSG_OOB)
            yield b.recv(100), taken and attempt(b.recv, 1, MSG_OOB)
            deliver(a, b, b"cd2", flags=MSG_OOB)
            deliver(a, b, b"ef")
            yield from drain(b)


def urgent_octets_back_to_back():
    for a, b in _both_ways():
        for octet in b"1", b"2", b"3":
            deliver(a, b, octet, flags=MSG_OOB)
            yield polled(b)
        deliver(a, b, b"ab")
        yield from drain(b)


def inline_is_switched_on_at_the_mark():
    a, b = pair()
    deliver(a, b, b"ab!", flags=MSG_OOB)
    deliver(a, b, b"cd")
    yield b.recv(100), b.setsockopt(SOL_SOCKET, SO_OOBINLINE, 1)
    yield from drain(b)


def inline_is_inherited_from_the_listener():
    a, b = pair([(SOL_SOCKET, SO_OOBINLINE, 1)])
    for sender, receiver in (a, b), (b, a):
        deliver(sender, receiver, b"ab!", flags=MSG_OOB)
        yield receiver.getsockopt(SOL_SOCKET, SO_OOBINLINE), drain(receiver)


def any_length():
    """The kernel marks the end of each part that it queues, so only a reader in line is exact."""
    a, b = pair([(SOL_SOCKET, SO_OOBINLINE, 1)])
    for size in 65511, 65512, 70_000, 1_000_000:
        sending = Background(a.send, noise(size), MSG_OOB)
        yield read_exactly(b, size - 1), sending.result(), await_event(b, select.POLLPRI)
        yield at_mark(b), b.recv(10), at_mark(b)


def longer_than_a_frame_and_out_of_band():
    a, b = pair([(SOL_SOCKET, socket.SO_SNDBUF, 200_000), (SOL_SOCKET, socket.SO_RCVBUF, 200_000)])
    deliver(a, b, noise(140_000), flags=MSG_OOB)
    deliver(a, b, b"after")
    yield state(b), read_exactly(b, 139_999), state(b), b.recv(1, MSG_OOB), b.recv(100)


def announced_before_it_arrives():
    hold_signal(signal.SIGURG)
    a, b = tiny_pair()
    fcntl.fcntl(b, fcntl.F_SETOWN, os.getpid())
    taken = fill(a, noise(100_000))
    a.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 100_000)
    yield a.send(b"!", MSG_OOB), a.send(b"after"), a.close()
    first = read_exactly(b, 4096)
    yield signal.sigtimedwait([signal.SIGURG], PATIENCE).si_signo, at_mark(b)
    yield first + read_exactly(b, len(taken) - len(first)) == taken
    yield await_event(b, select.POLLPRI), at_mark(b), b.recv(1, MSG_OOB), read_to_end(b)


def sigurg_and_pollpri():
    hold_signal(signal.SIGURG)
    for a, b in _both_ways():
        fcntl.fcntl(b, fcntl.F_SETOWN, os.getpid())
        epoll = epoll_of(b, select.EPOLLIN | select.EPOLLPRI)
        for data, flags in (b"!", MSG_OOB), (b"ab", 0), (b"cd!", MSG_OOB):
            deliver(a, b, data, flags=flags)
            yield was_signalled(signal.SIGURG), epolled(epoll), selected(b)
        yield attempt(b.recv, 1, MSG_OOB), epolled(epoll), drain(b), epolled(epoll)


def a_blocked_read_skips_the_urgent_octet():
    a, b = pair()
    reading = Background(b.recv, 100).asleep()
    deliver(a, b, b"!", flags=MSG_OOB)
    deliver(a, b, b"ab")
    yield reading.result(), state(b)


def the_last_octet_is_urgent():
    for a, b in _both_ways():
        deliver(a, b, b"ab!", flags=MSG_OOB)
        a.close()
        await_event(b, select.POLLRDHUP)
        yield from drain(b)

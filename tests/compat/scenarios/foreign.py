"""Framing that only another implementation, or the network, would produce."""
import select
import socket
import struct
from socket import MSG_DONTWAIT, MSG_PEEK, MSG_WAITALL

from .kit import (MOMENT, PATIENCE, Background, attempt, await_event, epoll_of, epolled, forge,
                  header, noise, pair, pending_error, polled, read_to_end, reset, selected,
                  set_timeout, unread)

OPTION = bytes([200, 4, 1, 2])
NO_PAYLOAD = [header(2)[:2], header(2), header(0), header(0, OPTION), header(0) * 500,
              header(2, OPTION)[:6]]


def framing_alone_is_neither_data_nor_the_end():
    for framing in NO_PAYLOAD:
        for flags in 0, MSG_PEEK, MSG_WAITALL:
            a, b = pair(blocking=False)
            forge(a, b, framing)
            yield unread(b), attempt(b.recv, 10, flags), polled(b)


def framing_alone_is_not_readable():
    for framing in NO_PAYLOAD:
        for look in polled, selected, lambda sock: epolled(epoll_of(sock, select.EPOLLIN)):
            a, b = pair()
            forge(a, b, framing)
            yield look(b)


def nor_is_it_in_a_large_epoll_set():
    pairs, epoll = [pair() for _ in range(300)], select.epoll()
    for end in sum(pairs, ()):
        epoll.register(end, select.EPOLLIN)
    for number, (a, b) in enumerate(pairs):
        forge(a, b, header(1), b"x" * (number % 100 == 0))
    yield epolled(epoll)
    for end in sum(pairs, ()):
        epoll.unregister(end)
    yield epolled(epoll)


def framing_alone_wakes_nobody():
    for wait in (lambda sock: sock.recv(10), lambda sock: sock.recv(10, MSG_PEEK),
                 lambda sock: (polled(sock, select.POLLIN, PATIENCE), unread(sock)),
                 lambda sock: (epolled(epoll_of(sock, select.EPOLLIN), PATIENCE), unread(sock))):
        a, b = pair()
        waiting = Background(wait, b).asleep()
        for framing in header(0, OPTION), header(2)[:1], header(2)[1:]:
            forge(a, b, framing)
        waiting.join(MOMENT)
        forge(a, b, payload=b"hi")
        yield waiting.result()


def a_timeout_runs_out_in_mid_header():
    a, b = pair()
    set_timeout(b, socket.SO_RCVTIMEO, MOMENT)
    forge(a, b, header(2)[:3])
    yield attempt(b.recv, 10)
    forge(a, b, header(2)[3:], b"hi")
    yield b.recv(10)


def one_octet_at_a_time():
    a, b = pair()
    for word in b"one", b"two":
        for octet in header(len(word), OPTION):
            forge(a, b, bytes([octet]))
            yield attempt(b.recv, 10, MSG_DONTWAIT)
        for octet in word:
            forge(a, b, payload=bytes([octet]))
            yield unread(b), b.recv(10, MSG_PEEK), b.recv(10)


def payload_behind_long_options_and_jumbo_frames():
    a, b = pair()
    forge(a, b, header(2, OPTION * 5000), b"ab")
    forge(a, b, struct.pack("!II", 2, 3), b"cde")
    forge(a, b, header(0) * 1000 + header(65535), noise(100))
    yield unread(b), b.recv(3, MSG_PEEK), b.recv(3), b.recv(1000)


def a_reset_in_mid_frame_is_an_error():
    for framing, payload in (header(9)[:2], b""), (header(9), b""), (header(9), b"abc"):
        a, b = pair()
        forge(a, b, header(2), b"hi")
        forge(a, b, framing, payload)
        reset(a, b)
        yield [attempt(b.recv, 100) for _ in range(3)]


def the_end_comes_after_an_empty_frame():
    a, b = pair()
    forge(a, b, header(2), b"hi")
    forge(a, b, header(0, OPTION))
    a.close()
    yield read_to_end(b), pending_error(b)


def unread_framing_does_not_make_close_reset():
    a, b = pair()
    forge(a, b, header(0, OPTION))
    yield b.send(b"bye"), b.close(), await_event(a, select.POLLRDHUP)
    yield attempt(read_to_end, a), polled(a)

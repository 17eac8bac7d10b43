"""Timeouts, signals and threads."""
import collections
import ctypes
import os
import select
import socket
import struct
import time
from socket import MSG_DONTWAIT, MSG_PEEK, MSG_WAITALL, SO_RCVTIMEO, SO_SNDTIMEO

from .kit import (MOMENT, Background, accept, attempt, buffer, deliver, epoll_of, fill,
                  interrupt_often, libc, listener, noise, pair, polled, read_to_end, set_timeout,
                  soon, stop_interrupting, tiny_pair, unread)


def _timed(function, *arguments):
    start = time.monotonic()
    return attempt(function, *arguments), time.monotonic() - start > 0.8 * MOMENT


def receive_timeout():
    a, b = pair()
    set_timeout(b, SO_RCVTIMEO, MOMENT)
    yield _timed(b.recv, 10), _timed(b.recv, 10, MSG_PEEK)
    deliver(a, b, b"ab", b"cd")
    yield _timed(b.recv, 10, MSG_WAITALL | MSG_PEEK), _timed(b.recv, 10, MSG_WAITALL)


def a_timeout_covers_the_whole_call():
    a, b = pair()
    set_timeout(b, SO_RCVTIMEO, 6 * MOMENT)
    deliver(a, b, b"x")
    Background(lambda: [(a.send(b"x"), time.sleep(MOMENT)) for _ in range(200)])
    yield len(b.recv(200, MSG_WAITALL)) < 200


def send_timeout():
    a, b = tiny_pair()
    set_timeout(a, SO_SNDTIMEO, MOMENT)
    data = noise(1_000_000)
    count, waited = _timed(a.send, data)
    yield 0 < count < len(data), waited
    count += len(fill(a, data[count:]))
    while (result := _timed(a.send, data[count:]))[0] != "EAGAIN":
        count += result[0]
    yield result
    a.close()
    yield read_to_end(b) == data[:count]


def accept_timeout():
    server = listener()
    set_timeout(server, SO_RCVTIMEO, MOMENT)
    yield _timed(server.accept)
    client = socket.create_connection(server.getsockname())
    set_timeout(server, SO_RCVTIMEO, 0)
    yield client.getsockname() == accept(server).getpeername()


def signals_interrupt():
    a, b = pair()
    server = listener()
    interrupt_often(restart=False)
    yield libc("read", b, buffer(9), 9), libc("recv", b, buffer(9), 9, MSG_PEEK)
    yield libc("accept", server, None, None)
    deliver(a, b, b"ab", b"cd")
    yield libc("recv", b, buffer(9), 9, MSG_WAITALL)
    stop_interrupting()


def sa_restart_restarts():
    a, b = pair()
    server = listener()
    interrupt_often(restart=True)
    soon(a.send, b"late")
    yield libc("read", b, buffer(9), 9)
    connecting = soon(socket.create_connection, server.getsockname())
    yield isinstance(libc("accept", server, None, None), int), bool(connecting.result())
    stop_interrupting()


def sa_restart_has_exceptions():
    a, b = pair()
    server = listener()
    interrupt_often(restart=True)
    deliver(a, b, b"ab", b"cd")
    yield libc("recv", b, buffer(9), 9, MSG_WAITALL)
    for sock in b, server:
        yield libc("poll", buffer(struct.pack("ihh", sock.fileno(), select.POLLIN, 0)), 1, -1)
        yield libc("epoll_wait", epoll_of(sock, select.EPOLLIN), buffer(64), 1, -1)
        set_timeout(sock, SO_RCVTIMEO, 10)
    yield libc("read", b, buffer(9), 9), libc("accept", server, None, None)
    stop_interrupting()


def a_signal_cuts_a_write_short():
    for restart in False, True:
        a, b = tiny_pair()
        data = noise(1_000_000)
        interrupt_often(restart)
        count = libc("write", a, data, len(data))
        stop_interrupting()
        reading = Background(read_to_end, b)
        yield 0 < count < len(data), a.send(b"end"), a.close()
        yield reading.result() == data[:count] + b"end"


def a_signal_interrupts_a_write_that_has_sent_nothing():
    a, b = tiny_pair()
    data = noise(1_000_000)
    count = len(fill(a, data))
    interrupt_often(restart=False)
    while isinstance(result := libc("write", a, data[count:], len(data) - count), int):
        count += result
    stop_interrupting()
    yield result, a.close(), read_to_end(b) == data[:count]


def select_reports_the_time_left():
    server = listener()
    readers = (ctypes.c_ulong * 16)(1 << server.fileno())
    timeout = (ctypes.c_long * 2)(0, 20_000)
    yield libc("select", 64, readers, None, None, timeout), list(timeout), readers[0]


def both_directions_at_once():
    a, b = pair()
    echo = Background(lambda: ([b.sendall(piece) for piece in iter(lambda: b.recv(9999), b"")],
                               b.close())[1])
    Background(lambda: (a.sendall(noise(3_000_000)), a.shutdown(socket.SHUT_WR)))
    yield read_to_end(a), echo.result()


def many_writers_keep_small_writes_whole():
    a, b = pair([(socket.SOL_SOCKET, socket.SO_SNDBUF, 200_000)])
    reading = Background(read_to_end, b)
    writers = [Background(lambda n: [a.send(b"%d %03d\n" % (n, i)) for i in range(300)], n)
               for n in range(4)]
    yield [sum(writer.result()) for writer in writers], a.close()
    lines = reading.result().splitlines()
    yield b"".join(sorted(lines, key=lambda line: line[0]))


def many_writers_lose_nothing_when_they_block():
    a, b = tiny_pair()
    writers = [Background(a.send, bytes([n]) * 150_000) for n in range(4)]
    reading = Background(read_to_end, b)
    yield [writer.result() for writer in writers], a.close()
    yield sorted(collections.Counter(reading.result()).items())


def many_readers_share_the_stream():
    a, b = pair()
    readers = [Background(read_to_end, b, size) for size in (3, 100, 1000, 70_000)]
    for seed in range(300):
        a.sendall(noise(seed * 3 + 1, seed))
    a.close()
    yield bytes(sorted(b"".join(reader.result() for reader in readers)))


def a_blocked_read_holds_up_no_other_call():
    a, b = pair()
    reading = Background(b.recv, 10).asleep()
    yield attempt(b.recv, 10, MSG_DONTWAIT), attempt(b.recv, 10, MSG_DONTWAIT | MSG_PEEK)
    yield unread(b), polled(b), b.send(b"out"), a.recv(10), b.dup().close()
    yield a.send(b"in"), reading.result()


def a_blocked_write_holds_up_no_other_call():
    a, b = tiny_pair()
    fill(a, noise(1_000_000))
    writing = Background(a.send, noise(200_000)).asleep()
    yield attempt(a.send, noise(9999), MSG_DONTWAIT), polled(a), b.send(b"in"), a.recv(10)
    Background(read_to_end, b)
    yield writing.result()


def a_second_reader_can_time_out_or_be_interrupted():
    a, b = pair()
    reading = Background(b.recv, 10).asleep()
    interrupt_often(restart=False)
    yield libc("read", b, buffer(9), 9)
    stop_interrupting()
    set_timeout(b, SO_RCVTIMEO, MOMENT)
    yield _timed(b.recv, 10)
    yield a.send(b"in"), reading.result()


def shutdown_wakes_other_threads():
    a, b = pair()
    reading = Background(b.recv, 10).asleep()
    yield b.shutdown(socket.SHUT_RDWR), reading.result()
    server = listener()
    accepting = Background(server.accept).asleep()
    yield server.shutdown(socket.SHUT_RDWR), accepting.result()


def a_blocked_call_leaves_its_number_s_next_owner_alone():
    """Linux lets the call go on. Ours ends with EBADF: see the limits in docs/library.md."""
    for timeout in 0, 30:
        (a, b), (c, d) = pair(), pair()
        set_timeout(b, SO_RCVTIMEO, timeout)
        reading = Background(b.recv, 10).asleep()
        os.dup2(d.fileno(), b.fileno())
        deliver(c, d, b"new")
        yield a.send(b"old") if not timeout else attempt(a.send, b"old") in (3, "ECONNRESET")
        yield reading.result() in (b"old", "EBADF"), d.recv(10)


def many_threads_accept():
    server = listener()
    acceptors = [Background(lambda: [read_to_end(accept(server)) for _ in range(5)])
                 for _ in range(4)]

    def call(n):
        with socket.create_connection(server.getsockname()) as client:
            client.send(b"%02d" % n)
    for n in range(20):
        Background(call, n)
    yield sorted(message for acceptor in acceptors for message in acceptor.result())


def an_interrupted_poll_clears_its_results():
    _a, b = pair()
    entry = buffer(struct.pack("ihh", b.fileno(), select.POLLIN, select.POLLIN))
    interrupt_often(restart=False)
    yield libc("poll", entry, 1, -1), struct.unpack("ihh", entry.raw)[2]
    stop_interrupting()

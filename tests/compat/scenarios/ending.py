"""Half-close, linger, resets and SIGPIPE."""
import os
import select
import signal
import socket
from socket import MSG_DONTWAIT, MSG_NOSIGNAL, MSG_PEEK, MSG_WAITALL, SHUT_RD, SHUT_RDWR, SHUT_WR

from .kit import (Background, accept, attempt, await_event, buffer, deliver, file_of, fill,
                  hold_signal, libc, listener, noise, pair, pending_error, polled, read_to_end,
                  reset, selected, set_linger, settle, tcp, tiny_pair, unread, was_signalled)


def half_close():
    for a, b in pair(), reversed(pair()):
        deliver(a, b, b"request")
        a.shutdown(SHUT_WR)
        settle(a, b)
        yield polled(a), polled(b), selected(b), unread(b)
        yield b.recv(100), b.recv(100), b.recv(100, MSG_PEEK), polled(b), unread(b)
        yield attempt(a.send, b"more"), b.send(b"reply")
        b.shutdown(SHUT_WR)
        await_event(a, select.POLLHUP)
        yield polled(a), read_to_end(a), attempt(a.shutdown, SHUT_RDWR)


def shutdown_for_reading():
    a, b = pair()
    deliver(a, b, b"before")
    b.shutdown(SHUT_RD)
    yield polled(b), b.recv(100), b.recv(100)
    deliver(a, b, b"after")
    yield b.recv(100), b.recv(100)


def close_is_clean_once_all_is_read():
    a, b = pair()
    deliver(a, b, b"ab", b"cd")
    yield b.recv(4), b.send(b"bye"), b.close()
    await_event(a, select.POLLRDHUP)
    yield polled(a), attempt(read_to_end, a), pending_error(a)


def close_with_unread_data_resets():
    a, b = pair()
    deliver(a, b, b"ab", b"c")
    yield b.recv(2), b.close()
    yield await_event(a, select.POLLHUP), attempt(a.recv, 1), attempt(a.recv, 1)


def linger_zero_resets():
    a, b = pair()
    deliver(a, b, b"ab", b"cd")
    reset(a, b)
    yield polled(b), unread(b)
    for _ in range(3):
        yield attempt(b.recv, 100)
    yield attempt(b.send, b"x"), polled(b)


def an_error_waits_behind_data():
    for flags in 0, MSG_WAITALL, MSG_PEEK, MSG_DONTWAIT:
        a, b = pair()
        deliver(a, b, b"ab", b"cd", b"ef")
        reset(a, b)
        yield attempt(b.recv, 7, flags), polled(b), pending_error(b), pending_error(b)


def linger_waits_for_delivery():
    a, b = tiny_pair()
    taken = fill(a, noise(500_000))
    set_linger(a, 15)
    closing = Background(a.close).asleep()
    yield closing.is_alive(), read_to_end(b) == taken, closing.result()


def a_lingering_close_holds_up_no_other_socket():
    a, b = tiny_pair()
    fill(a, noise(500_000))
    set_linger(a, 15)
    closing = Background(a.close).asleep()
    c, d = pair()
    yield c.send(b"x"), d.recv(1), c.close(), closing.is_alive()
    b.close()
    yield closing.result()


def sigpipe():
    hold_signal(signal.SIGPIPE)
    a, b = pair()
    a.shutdown(SHUT_WR)
    with file_of(b"data") as file:
        for call in ((a.send, b"x"), (a.send, b"x", MSG_NOSIGNAL), (os.write, a.fileno(), b"x"),
                     (os.writev, a.fileno(), [b"x"]), (a.sendmsg, [b"x"], [], MSG_NOSIGNAL),
                     (os.sendfile, a.fileno(), file.fileno(), 0, 4)):
            yield attempt(*call), was_signalled(signal.SIGPIPE)


def writing_to_a_closed_peer():
    hold_signal(signal.SIGPIPE)
    a, b = pair()
    b.close()
    await_event(a, select.POLLRDHUP)
    yield a.send(b"x"), await_event(a, select.POLLHUP), was_signalled(signal.SIGPIPE)
    yield attempt(a.send, b"x"), was_signalled(signal.SIGPIPE), attempt(a.recv, 1)


def a_reset_ends_a_blocked_write():
    hold_signal(signal.SIGPIPE)
    a, b = tiny_pair()
    Background(lambda: (b.recv(100_000, MSG_WAITALL), await_event(b, select.POLLIN), b.close()))
    yield 100_000 < a.send(noise(1_000_000)) < 1_000_000, was_signalled(signal.SIGPIPE)
    yield attempt(a.send, b"x"), attempt(a.send, b"x")


def the_server_sends_and_closes_at_once():
    server = listener()

    def greet():
        with accept(server) as sock:
            sock.send(b"hello")
    for _ in range(20):
        greeting = Background(greet)
        with socket.create_connection(server.getsockname()) as client:
            yield read_to_end(client), greeting.result()


def the_client_sends_and_closes_before_accept():
    server = listener()
    for message in b"hello", b"":
        with socket.create_connection(server.getsockname()) as client:
            client.send(message)
        yield read_to_end(accept(server))


def the_client_resets_before_accept():
    server = listener()
    with socket.create_connection(server.getsockname()) as client:
        await_event(server, select.POLLIN)
        set_linger(client, 0)
    sock = accept(server)
    yield await_event(sock, select.POLLHUP), attempt(sock.recv, 1), attempt(sock.getpeername)


def closing_a_listener_resets_its_queue():
    server = listener()
    address = server.getsockname()
    client = socket.create_connection(address)
    await_event(server, select.POLLIN)
    server.close()
    yield attempt(client.recv, 1), attempt(tcp().connect, address)


def a_dissolved_socket_connects_again():
    a, b = pair()
    deliver(b, a, b"half read")
    yield a.recv(4), libc("connect", a, buffer(16), 16), attempt(b.recv, 1)
    yield pending_error(a), attempt(a.recv, 1)
    server = listener()
    a.connect(server.getsockname())
    c = server.accept()[0]
    yield a.send(b"new"), c.recv(10), c.send(b"again"), a.recv(10)

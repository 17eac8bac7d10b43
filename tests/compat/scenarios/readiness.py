"""poll, select and epoll, on connections and on listeners."""
import os
import select
import socket
from select import EPOLLET, EPOLLEXCLUSIVE, EPOLLIN, EPOLLONESHOT, EPOLLOUT, EPOLLRDHUP

from .kit import (MOMENT, PATIENCE, Background, accept, attempt, await_event, deliver, epoll_of,
                  epolled, listener, noise, pair, polled, prove, selected, settle, tcp, tiny_pair)


def level_triggered():
    a, b = pair(blocking=False)
    epoll = epoll_of(b, EPOLLIN | EPOLLRDHUP)
    yield epolled(epoll)
    deliver(a, b, b"ab", b"cd")
    for _ in range(5):
        yield epolled(epoll), attempt(b.recv, 1)
    a.close()
    yield epolled(epoll, PATIENCE), epolled(epoll), b.recv(1)


def edge_triggered():
    a, b = pair(blocking=False)
    epoll = epoll_of(b, EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET)
    yield epolled(epoll), epolled(epoll)
    deliver(a, b, b"ab", b"cd")
    yield epolled(epoll), epolled(epoll), b.recv(3), epolled(epoll)
    deliver(a, b, b"ef")
    yield epolled(epoll), b.recv(100), attempt(b.recv, 100), epolled(epoll)
    a.shutdown(socket.SHUT_WR)
    settle(a, b)
    yield epolled(epoll), epolled(epoll)


def a_short_count_means_wait_for_the_next_edge():
    a, b = tiny_pair(blocking=False)
    data = noise(400_000)

    def write():
        epoll, sent = epoll_of(a, EPOLLOUT | EPOLLET), 0
        while sent < len(data):
            piece = data[sent:sent + (13, 700, 90_000)[sent % 3]]
            count = attempt(a.send, piece)
            sent += 0 if count == "EAGAIN" else count
            assert count == len(piece) or epoll.poll(PATIENCE)
    writing = Background(write)
    epoll, received = epoll_of(b, EPOLLIN | EPOLLET), b""
    while len(received) < len(data) and epoll.poll(PATIENCE):
        while (piece := attempt(b.recv, 512)) != "EAGAIN":
            received += piece
            if len(piece) < 512:
                break
    yield received, writing.result()


def one_shot():
    a, b = pair()
    epoll = epoll_of(b, EPOLLIN | EPOLLONESHOT)
    deliver(a, b, b"ab")
    yield epolled(epoll), epolled(epoll)
    epoll.modify(b, EPOLLIN | EPOLLONESHOT)
    yield epolled(epoll), epolled(epoll)


def a_listener_is_readable_while_its_queue_is_not_empty():
    server = listener()
    server.setblocking(False)
    epoll = epoll_of(server, EPOLLIN | EPOLLOUT)
    for _ in range(2):
        yield polled(server), selected(server), epolled(epoll), attempt(server.accept)
        client = socket.create_connection(server.getsockname())
        await_event(server, select.POLLIN)
        yield polled(server), selected(server), [fd == server.fileno() for fd, _ in epoll.poll(0)]
        yield accept(server).getpeername() == client.getsockname()


def a_listener_with_both_kinds_waiting_is_reported_once():
    server = listener()
    epoll = epoll_of(server, EPOLLIN)
    upgraded = socket.create_connection(server.getsockname())
    await_event(server, select.POLLIN)
    ordinary = socket.create_connection(server.getsockname(), source_address=("127.0.0.1", 999))
    yield epolled(epoll), polled(server), selected(server)
    peers = {server.accept()[1] for _ in range(2)}
    yield peers == {upgraded.getsockname(), ordinary.getsockname()}, epolled(epoll)
    prove(upgraded)


def a_listener_in_each_epoll_mode():
    for mode in EPOLLET, EPOLLONESHOT, EPOLLEXCLUSIVE:
        server = listener()
        epoll = epoll_of(server, EPOLLIN | mode)
        clients = []
        for _ in range(2):
            clients.append(socket.create_connection(server.getsockname()))
            await_event(server, select.POLLIN)
            yield epolled(epoll), epolled(epoll), accept(server).close()
        yield attempt(epoll.modify, server, EPOLLIN), attempt(epoll.register, server, EPOLLIN)
        yield attempt(epoll.unregister, server), attempt(epoll.unregister, server)
        clients.append(socket.create_connection(server.getsockname()))
        await_event(server, select.POLLIN)
        yield epolled(epoll)


def one_shot_disarms_a_listener_for_both_kinds():
    server = listener()
    epoll = epoll_of(server, EPOLLIN | EPOLLONESHOT)
    upgraded = socket.create_connection(server.getsockname())
    yield epolled(epoll, PATIENCE)
    with socket.create_connection(server.getsockname(), source_address=("127.0.0.1", 998)):
        yield epolled(epoll, MOMENT)
    prove(upgraded)


def registered_before_listen():
    server = tcp()
    epoll = epoll_of(server, EPOLLIN)
    server.bind(("127.0.0.1", 0))
    server.listen()
    yield epolled(epoll)
    with socket.create_connection(server.getsockname()):
        yield epolled(epoll, PATIENCE), accept(server).close(), epolled(epoll)


def a_closed_listener_leaves_its_epoll():
    server = listener()
    epoll = epoll_of(server, EPOLLIN)
    client = socket.create_connection(server.getsockname())
    prove(client)
    yield epolled(epoll, PATIENCE)
    copy = server.dup()
    server.close()
    yield epolled(epoll)
    copy.close()
    yield epolled(epoll, MOMENT)


def registered_before_connect():
    server = listener()
    for mode in 0, EPOLLET, EPOLLONESHOT, EPOLLEXCLUSIVE:
        client = tcp(blocking=False)
        epoll = epoll_of(client, EPOLLIN | EPOLLOUT | mode)
        yield attempt(client.connect, server.getsockname())
        yield epolled(epoll, PATIENCE), epolled(epoll)
        peer = accept(server)
        deliver(peer, client, b"x")
        yield epolled(epoll), client.recv(1)


def registration_changes_during_the_handshake():
    server = listener()
    client = tcp(blocking=False)
    client.connect_ex(server.getsockname())
    epoll = select.epoll()
    yield attempt(epoll.modify, client, EPOLLIN), attempt(epoll.unregister, client)
    yield attempt(epoll.register, client, EPOLLOUT), attempt(epoll.register, client, EPOLLOUT)
    yield attempt(epoll.unregister, client), attempt(epoll.register, client, EPOLLOUT)
    yield attempt(epoll.modify, client, EPOLLIN)
    peer = accept(server)
    yield epolled(epoll, MOMENT), peer.send(b"x"), epolled(epoll, PATIENCE)


def an_epoll_inside_another():
    server = listener()
    client = tcp(blocking=False)
    client.connect_ex(server.getsockname())
    inner = epoll_of(client, EPOLLOUT)
    yield epolled(epoll_of(inner, EPOLLIN), PATIENCE)
    yield epolled(inner, PATIENCE)
    inner = epoll_of(server, EPOLLIN)
    outer = epoll_of(inner, EPOLLIN)
    yield epolled(outer, PATIENCE), polled(inner), epolled(inner)
    yield accept(server).close(), epolled(outer), polled(inner)


def a_duplicate_of_an_epoll():
    server = listener()
    client = tcp(blocking=False)
    original = epoll_of(server, EPOLLIN)
    epoll = select.epoll.fromfd(os.dup(original.fileno()))
    original.close()
    client.connect_ex(server.getsockname())
    yield epolled(epoll, PATIENCE), epoll.unregister(server), epoll.register(client, EPOLLOUT)
    yield [(fd == client.fileno(), events) for fd, events in epoll.poll(PATIENCE)]
    prove(client)


def registered_while_another_thread_waits():
    server = listener()
    client = tcp(blocking=False)
    epoll = select.epoll()
    waiting = Background(epolled, epoll, PATIENCE).asleep()
    client.connect_ex(server.getsockname())
    epoll.register(client, EPOLLOUT | EPOLLONESHOT)
    yield waiting.result()
    waiting = Background(epolled, epoll, PATIENCE).asleep()
    epoll.register(server, EPOLLIN)
    yield waiting.result(), accept(server).close()


def many_handshakes_and_room_for_one_event():
    server = listener()
    epoll = select.epoll()
    clients = [tcp(blocking=False) for _ in range(30)]
    for client in clients:
        client.connect_ex(server.getsockname())
        epoll.register(client, EPOLLOUT | EPOLLET)
    found = [event for _ in clients for event in epoll.poll(PATIENCE, 1)]
    yield sorted(found) == sorted((client.fileno(), EPOLLOUT) for client in clients)
    yield epolled(epoll)
    prove(*clients)


def other_descriptors_in_the_same_wait():
    server = listener()
    reader, writer = os.pipe()
    os.write(writer, b"x")
    poller = select.poll()
    for fd in server.fileno(), reader, 900:
        poller.register(fd, select.POLLIN)
    yield [events for _, events in poller.poll(0)]
    yield attempt(select.select, [server, 50], [], [], 0)
    with socket.create_connection(server.getsockname()) as client:
        await_event(server, select.POLLIN)
        yield [events for _, events in poller.poll(0)]
        yield [len(found) for found in select.select([server, reader], [writer, client], [], 0)]
        prove(client)

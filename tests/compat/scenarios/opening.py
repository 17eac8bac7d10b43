"""connect, listen and accept, and the socket options around them."""
import contextlib
import os
import select
import socket
import struct
import time
from socket import IPPROTO_IP, IPPROTO_TCP, MSG_FASTOPEN, SOL_SOCKET

from .kit import (MOMENT, PATIENCE, Background, accept, attempt, await_event, epoll_of,
                  epolled, interrupt_often, libc, listener, noise, pair, pending_error,
                  polled, prove, read_exactly, selected, set_timeout, stop_interrupting, tcp,
                  unread)

SILENT_PORT = 7001  # the test's firewall drops all that is sent to it
SLOW_PORT = 7002  # and all that is sent to this one, until the next at that address is tried
UNREACHABLE = "127.0.0.99"  # by a route that the test adds
TCP_FASTOPEN_CONNECT = 30

OPTIONS = [
    (SOL_SOCKET, socket.SO_KEEPALIVE, 1), (SOL_SOCKET, socket.SO_REUSEADDR, 1),
    (SOL_SOCKET, socket.SO_REUSEPORT, 1), (SOL_SOCKET, socket.SO_RCVBUF, 50_000),
    (SOL_SOCKET, socket.SO_SNDBUF, 60_000), (SOL_SOCKET, socket.SO_RCVLOWAT, 2),
    (SOL_SOCKET, socket.SO_OOBINLINE, 1), (SOL_SOCKET, socket.SO_MARK, 5),
    (SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 3)),
    (SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 30, 0)),
    (SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", 40, 0)),
    (SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo\0"),
    (IPPROTO_IP, socket.IP_TOS, 0x28), (IPPROTO_IP, socket.IP_TTL, 33),
    (SOL_SOCKET, socket.SO_PRIORITY, 3),
    (IPPROTO_TCP, socket.TCP_NODELAY, 1), (IPPROTO_TCP, socket.TCP_CORK, 1),
    (IPPROTO_TCP, socket.TCP_KEEPIDLE, 77), (IPPROTO_TCP, socket.TCP_KEEPINTVL, 11),
    (IPPROTO_TCP, socket.TCP_KEEPCNT, 4), (IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 45_000),
    (IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 9999), (IPPROTO_TCP, socket.TCP_SYNCNT, 4),
    (IPPROTO_TCP, socket.TCP_LINGER2, 20), (IPPROTO_TCP, socket.TCP_MAXSEG, 1000),
    (IPPROTO_TCP, socket.TCP_CONGESTION, b"reno"),
]


def sockaddr(port):
    return struct.pack("=H", socket.AF_INET) + struct.pack("!H4B8x", port, 127, 0, 0, 1)


def connecting(port):
    sock = tcp(blocking=False)
    assert attempt(sock.connect, ("127.0.0.1", port)) == "EINPROGRESS"
    return sock


def wait_in_each_way(events):
    return (lambda sock: await_event(sock, events),
            lambda sock: epolled(epoll_of(sock, events), PATIENCE),
            lambda sock: [bool(found) for found in select.select(
                *([sock] if events & bit else [] for bit in (select.POLLIN, select.POLLOUT)),
                [], PATIENCE)])


def a_non_blocking_connect_completes():
    server = listener()
    address = server.getsockname()
    for wait in wait_in_each_way(select.POLLOUT):
        client = connecting(address[1])
        yield wait(client), pending_error(client), client.getpeername() == address
        yield attempt(client.connect, address), attempt(client.connect, address)
        yield accept(server).getpeername() == client.getsockname()


def waiting_only_for_input():
    server = listener()
    for wait in wait_in_each_way(select.POLLIN):
        greeting = Background(lambda: (sock := accept(server), sock.send(b"hello")))
        client = connecting(server.getsockname()[1])
        yield wait(client), client.recv(10), greeting.result()[1]


def never_waiting_at_all():
    server = listener()
    for probe in (lambda sock: attempt(sock.send, b"x"),
                  lambda sock: attempt(sock.connect, server.getsockname()),
                  lambda sock: attempt(sock.getpeername) == server.getsockname() or "EAGAIN"):
        client = connecting(server.getsockname()[1])
        while (result := probe(client)) in ("EAGAIN", "EALREADY"):
            time.sleep(0.001)
        yield result, accept(server).close()


def made_blocking_during_the_handshake():
    server = listener()
    client = connecting(server.getsockname()[1])
    client.setblocking(True)
    yield client.send(b"hello"), accept(server).recv(10)


def a_closed_port():
    yield attempt(tcp().connect, ("127.0.0.1", 9))
    for wait in *wait_in_each_way(select.POLLOUT), *wait_in_each_way(select.POLLIN):
        client = connecting(9)
        yield wait(client), polled(client), pending_error(client), pending_error(client)
        yield polled(client)


def a_refusal_is_reported_by_any_call():
    for call in (lambda sock: sock.recv(1), lambda sock: sock.send(b"x"),
                 lambda sock: sock.connect(("127.0.0.1", 9)), lambda sock: sock.getpeername()):
        client = connecting(9)
        await_event(client, select.POLLOUT)
        yield attempt(call, client), attempt(call, client)


def connecting_again_after_a_refusal():
    server = listener()
    client = tcp()
    yield attempt(client.connect, ("127.0.0.1", 9)), attempt(client.connect, server.getsockname())
    yield client.send(b"x"), accept(server).recv(1)


def bad_addresses():
    yield [attempt(tcp(blocking=blocking).connect, (UNREACHABLE, 80)) for blocking in (True, False)]
    yield libc("connect", tcp(), sockaddr(9), 3), libc("connect", tcp(), None, 16)
    yield libc("connect", tcp(socket.AF_INET6), sockaddr(9), 16)
    yield attempt(tcp().connect, ("127.0.0.1", 0)), attempt(listener().connect, ("127.0.0.1", 9))
    yield attempt(pair()[0].listen)


def a_silent_port():
    client = connecting(SILENT_PORT)
    yield polled(client, timeout=MOMENT), selected(client), unread(client)
    yield epolled(epoll_of(client, select.EPOLLIN | select.EPOLLOUT), MOMENT)
    yield attempt(client.send, b"x"), attempt(client.recv, 1), attempt(client.getpeername)
    yield attempt(client.connect, ("127.0.0.1", SILENT_PORT)), pending_error(client)
    yield client.getsockname()[0], client.getsockname()[1] != 0, attempt(client.listen)
    yield client.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 1)
    yield attempt(client.shutdown, socket.SHUT_RDWR), polled(client), pending_error(client)


def a_silent_port_times_out():
    client = tcp()
    set_timeout(client, socket.SO_SNDTIMEO, MOMENT)
    yield attempt(client.connect, ("127.0.0.1", SILENT_PORT))
    yield attempt(client.connect, ("127.0.0.1", SILENT_PORT)), attempt(client.send, b"x")
    client = tcp(options=[(IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 200)])
    yield attempt(client.connect, ("127.0.0.1", SILENT_PORT))


def a_slow_port_and_a_signal():
    server = tcp()
    server.bind(("127.0.0.1", SLOW_PORT))
    server.listen()
    client = tcp()
    interrupt_often(restart=False)
    yield libc("connect", client, sockaddr(SLOW_PORT), 16), polled(client)
    interrupt_often(restart=True)
    restarted = tcp()
    Background(tcp().connect, ("127.0.0.1", SLOW_PORT + 1), delay=4 * MOMENT)
    yield libc("connect", restarted, sockaddr(SLOW_PORT), 16)
    stop_interrupting()
    yield await_event(client, select.POLLOUT), pending_error(client)
    yield client.send(b"x"), restarted.send(b"x"), [server.accept()[0].recv(9) for _ in range(2)]


def a_registration_outlives_its_descriptor_during_a_connect():
    for address, number_is_reused in ("127.0.0.2", False), ("127.0.0.3", True):
        server, client = tcp(), tcp(blocking=False)
        server.bind((address, SLOW_PORT))
        server.listen()
        client.connect_ex((address, SLOW_PORT))
        epoll, twin = epoll_of(client, select.EPOLLOUT), os.dup(client.fileno())
        if number_is_reused:
            os.dup2(os.pipe()[1], client.fileno())
        else:
            client.close()
        tcp().connect_ex((address, SLOW_PORT + 1))
        yield epolled(epoll, PATIENCE), polled(twin, select.POLLOUT)
        with socket.socket(fileno=twin) as last:
            prove(last)
        yield epolled(epoll)


def every_address_family():
    for bound, target in (("::1", "::1"), ("::", "127.0.0.1"), ("::", "::ffff:127.0.0.1"),
                          ("0.0.0.0", "::ffff:127.0.0.1"), ("0.0.0.0", "127.0.0.9"),
                          ("127.0.0.1", "0.0.0.0"), ("::1", "::")):
        server = listener(bound)
        client = tcp(socket.AF_INET6 if ":" in target else socket.AF_INET)
        client.connect((target, server.getsockname()[1]))
        peer, address = server.accept()
        prove(client, peer)
        yield [name[0] for name in (client.getsockname(), client.getpeername(), address,
                                    peer.getsockname(), peer.getpeername())]
        yield peer.getsockopt(SOL_SOCKET, socket.SO_DOMAIN), address[1] == client.getsockname()[1]


def an_ipv6_only_listener_refuses_ipv4():
    server = listener("::", [(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)])
    yield attempt(tcp().connect, ("127.0.0.1", server.getsockname()[1]))
    with socket.create_connection(("::1", server.getsockname()[1])):
        yield accept(server).getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)


def listening_without_bind_and_twice():
    server = tcp()
    yield server.listen(1), server.listen(5), server.getsockopt(SOL_SOCKET, socket.SO_ACCEPTCONN)
    client = socket.create_connection(("127.0.0.1", server.getsockname()[1]))
    yield client.send(b"x"), server.accept()[0].recv(1)


def a_port_is_free_as_soon_as_its_listener_closes():
    address = ("127.0.0.1", 0)
    for _ in range(10):
        with socket.create_server(address) as server:
            address = server.getsockname()
            with socket.create_connection(address) as client, accept(server) as peer:
                yield client.send(b"x"), peer.recv(1)


def options_survive_and_are_inherited():
    server = listener(options=OPTIONS)
    client = tcp(options=OPTIONS)
    client.connect(server.getsockname())
    ends = client, accept(server), server
    for level, name, _ in OPTIONS:
        yield level, name, [sock.getsockopt(level, name, 16).hex() for sock in ends]


def options_that_were_not_set_stay_unset():
    so_timestamping, ip_local_port_range, tcp_repair = 37, 51, 19
    unset = [option[:2] for option in OPTIONS
             if option[:2] not in ((SOL_SOCKET, socket.SO_SNDBUF), (SOL_SOCKET, socket.SO_RCVBUF),
                                   (IPPROTO_TCP, socket.TCP_MAXSEG))]
    unset += [(SOL_SOCKET, so_timestamping), (IPPROTO_IP, ip_local_port_range),
              (IPPROTO_TCP, tcp_repair), (IPPROTO_IP, socket.IP_TRANSPARENT), (IPPROTO_IP, 15),
              (SOL_SOCKET, socket.SO_ERROR), (SOL_SOCKET, socket.SO_PROTOCOL)]
    server = listener()
    ends = socket.create_connection(server.getsockname()), accept(server), server
    for level, name in unset:
        yield level, name, [attempt(sock.getsockopt, level, name, 16) for sock in ends]
    yield [attempt(sock.recv, 99, socket.MSG_ERRQUEUE) for sock in ends[:2]]


def negotiated_options_reach_the_kernel():
    for sock in pair():
        timestamps_sack_and_scaling = sock.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 8)[5] & 7
        yield timestamps_sack_and_scaling


def deferred_accept():
    server = listener(options=[(IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 30)])
    client = socket.create_connection(server.getsockname())
    yield server.getsockopt(IPPROTO_TCP, socket.TCP_DEFER_ACCEPT), polled(server, timeout=MOMENT)
    yield client.send(b"request"), accept(server).recv(100, socket.MSG_DONTWAIT)


def a_reuseport_group_shares_the_load():
    first = socket.create_server(("127.0.0.1", 0), reuse_port=True)
    address = first.getsockname()
    second = socket.create_server(address, reuse_port=True)
    served = []
    for _ in range(40):
        with socket.create_connection(address):
            (server,), _, _ = select.select([first, second], [], [], PATIENCE)
            accept(server).close()
            served.append(server)
    yield first in served, second in served
    first.close()
    for _ in range(10):
        with socket.create_connection(address) as client:
            yield client.send(b"x"), second.accept()[0].recv(1)


def fast_open_sendto():
    server = listener(options=[(IPPROTO_TCP, socket.TCP_FASTOPEN, 5)])
    for data in b"first", b"with a cookie", noise(50_000):
        client = tcp()
        yield client.sendto(data, MSG_FASTOPEN, server.getsockname())
        peer = accept(server)
        yield read_exactly(peer, len(data)), peer.send(b"reply"), client.recv(10)
    yield attempt(client.sendto, b"x", MSG_FASTOPEN, server.getsockname())
    yield attempt(tcp().sendto, b"x", MSG_FASTOPEN, ("127.0.0.2", 9))


def fast_open_from_a_null_pointer():
    server = listener(options=[(IPPROTO_TCP, socket.TCP_FASTOPEN, 5)])
    client = tcp(options=[(IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 1)])
    client.connect(server.getsockname())
    yield attempt(libc, "send", client.fileno(), None, 5, 0)
    yield client.send(b"sound"), read_exactly(accept(server), 5)


def fast_open_without_blocking():
    """Whether the first call takes the data depends on a cookie, so programs allow for both."""
    server = listener(options=[(IPPROTO_TCP, socket.TCP_FASTOPEN, 5)])
    for by_option in False, False, True, True:
        client = tcp(options=[(IPPROTO_TCP, TCP_FASTOPEN_CONNECT, by_option)], blocking=False)
        sent = 0
        with contextlib.suppress(BlockingIOError):
            if by_option:
                client.connect(server.getsockname())
            else:
                sent = client.sendmsg([b"req", b"uest"], [], MSG_FASTOPEN, server.getsockname())
        yield await_event(client, select.POLLOUT)
        if not sent:
            client.send(b"request")
        peer = accept(server)
        yield read_exactly(peer, 7), peer.send(b"reply"), await_event(client, select.POLLIN)
        yield client.recv(10)

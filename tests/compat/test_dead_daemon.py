"""A daemon that is killed or stopped, in any state of a handshake, blocks no traffic."""
import select
import signal
import socket

import pytest

from harness import assert_upgraded, hear, tell

PORT = 7000


@pytest.fixture(params=[signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stopped"])
def strike(request):
    def strike(daemon):
        if request.param == signal.SIGKILL:
            daemon.stop(signal.SIGKILL)
        else:
            daemon.send_signal(signal.SIGSTOP)

    return strike


def echo():
    with socket.create_server(("", PORT)) as server:
        tell("listening")
        while True:
            with server.accept()[0] as sock:
                try:
                    sock.send(sock.recv(100))
                except ConnectionError:
                    pass


def ask(address, wait):
    """Connects and waits in the given way. Returns the echo, or the error that ended it."""
    sock = socket.socket()
    sock.setblocking(wait == "blocking")
    sock.connect_ex((address, PORT))
    if wait == "epoll":
        epoll = select.epoll()
        epoll.register(sock, select.EPOLLOUT | select.EPOLLET)
        epoll.poll()
    elif wait == "select":
        select.select([], [sock], [])
    sock.setblocking(True)
    try:
        sock.send(b"hello")
        return sock.recv(100)
    except ConnectionError as error:
        return type(error).__name__


def start_echo(server):
    server.spawn(echo, wrapped=True).hear()


def block(router, match):
    router.nft("add table inet gate\n"
               "add chain inet gate forward { type filter hook forward priority 0; }\n"
               f"add rule inet gate forward {match} drop")
    return lambda: router.nft("delete table inet gate")


@pytest.mark.parametrize("side", ["client", "server"])
@pytest.mark.unencrypted  # it falls back to plain TCP
def test_before_the_handshake(net, strike, side):
    client, server = net.pair()
    start_echo(server)
    strike({"client": client, "server": server}[side].daemon)
    assert client.call(ask, server.ip(), "blocking", wrapped=True) == b"hello"
    assert client.log.connections(outcome="ordinary")


@pytest.mark.parametrize("wait", ["blocking", "select", "epoll"])
@pytest.mark.unencrypted  # it falls back to plain TCP
def test_the_client_awaits_an_answer(net, strike, wait):
    client, router, server = net.routed()
    start_echo(server)
    unblock = block(router, f"tcp sport {PORT}")
    capture = client.capture()
    asking = client.spawn(ask, server.ip(), wait, wrapped=True)
    capture.wait(kind="SYN-U")
    strike(client.daemon)
    unblock()
    assert asking.result() == b"hello"
    assert client.log.connections(outcome="ordinary")


@pytest.mark.unencrypted  # only the daemon can verify that ACK
def test_the_server_awaits_the_last_ack(net, strike):
    """The client is connected by then, so it may be told of a reset, but it must be told."""
    client, router, server = net.routed()
    start_echo(server)
    unblock = block(router, f"tcp dport {PORT} tcp flags & (syn | rst) == 0")
    asking = client.spawn(ask, server.ip(), "blocking", wrapped=True)
    assert_upgraded(client)
    strike(server.daemon)
    unblock()
    assert client.call(ask, server.ip(), "blocking", wrapped=True) == b"hello"
    server.daemon.send_signal(signal.SIGCONT)
    assert asking.result() in (b"hello", "ConnectionResetError")


def test_a_connection_waits_to_be_accepted(net, strike):
    def accept_late():
        with socket.create_server(("", PORT)) as listener:
            tell("listening")
            select.select([listener], [], [])
            tell("queued")
            hear()
            sock = listener.accept()[0]
            sock.send(sock.recv(100))

    client, server = net.pair()
    serving = server.spawn(accept_late, wrapped=True)
    serving.hear()
    asking = client.spawn(ask, server.ip(), "blocking", wrapped=True)
    serving.hear()
    assert_upgraded(client)
    strike(client.daemon)
    strike(server.daemon)
    serving.tell()
    assert asking.result() == b"hello"
    assert_upgraded(server, count=1)

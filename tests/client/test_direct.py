"""A process that keeps connecting to one upgraded server soon sends its SYN-Us itself."""

import select
import signal
import socket

import pytest
from client.scene import status
from harness import assert_upgraded, tell

PORT, STREAK = 80, 256
ENOUGH = 3 * STREAK  # a busy machine's pause can end a streak


def serve(port=PORT):
    with socket.create_server(("::", port), family=socket.AF_INET6,
                              dualstack_ipv6=True) as listener:
        tell()
        for _ in range(9999):
            sock, peer = listener.accept()
            with sock:
                sock.sendall(b"%s %d" % (sock.recv(99), peer[1]))


def blocking(sock, address):
    sock.connect((address, PORT))


def like_curl(sock, address):
    sock.setblocking(False)
    sock.connect_ex((address, PORT))
    port = sock.getsockname()[1]
    with select.epoll() as epoll:
        epoll.register(sock, select.EPOLLIN | select.EPOLLOUT)
        assert epoll.poll(30) == [(sock.fileno(), select.EPOLLOUT)]
    assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0
    assert sock.getsockname()[1] == port
    sock.setblocking(True)


def ask(opening, address, count):
    for _ in range(count):
        with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as sock:
            opening(sock, address)
            sock.sendall(b"hello")
            assert sock.recv(99) == b"hello %d" % sock.getsockname()[1]


@pytest.mark.parametrize("opening", [blocking, like_curl])
def test_a_busy_client_connects_without_the_daemon(net, family, opening):
    client, server = net.pair()
    server.spawn(serve, wrapped=True, env={"INSPACE_OPTIONS": "211:bb"}).hear()
    client.call(ask, opening, server.ip(family), ENOUGH, wrapped=True,
                env={"INSPACE_OPTIONS": "210:aa"})

    assert_upgraded(client, server, count=ENOUGH)
    assert STREAK <= status(client)["counters"]["connects_upgraded"] < ENOUGH
    assert len(client.log.events("option", kind=211, data="bb")) == ENOUGH
    assert len(server.log.events("option", kind=210, data="aa")) == ENOUGH


@pytest.mark.parametrize("opening", [blocking, like_curl])
def test_a_server_that_turns_legacy_is_unharmed(net, opening):
    """After enough SYN-Us, the path leads to a legacy server, which checks each request too."""
    def reroute(segment):
        if segment.kind == "SYN-U":
            syn_us.add((segment.sport, segment.seq))  # a port alone can come round again
        if segment.flags == "S" and len(syn_us) > ENOUGH:
            rerouted.add(segment.sport)
        if segment.dport == PORT and segment.sport in rerouted:
            segment.dport = PORT + 1
        elif segment.sport == PORT + 1:
            segment.sport = PORT
        return segment

    syn_us, rerouted = set(), set()
    client, server = net.pair(rule=reroute)
    client.inspace("whitelist", "add", server.endpoint(PORT))
    server.spawn(serve, wrapped=True).hear()
    server.spawn(serve, PORT + 1).hear()
    client.call(ask, opening, server.ip(), ENOUGH + 6, wrapped=True)

    outcomes = [record["outcome"] for record in client.log.connections()]
    assert outcomes[0] == "upgraded" and outcomes[-3:] == ["ordinary"] * 3
    assert sum(status(client)["counters"][f"connects_{name}"]
               for name in ("upgraded", "ordinary")) < len(outcomes) == ENOUGH + 6


def test_a_server_that_turns_to_cookies_still_upgrades(net):
    def ask_until_told(address):
        ask(blocking, address, STREAK + 9)
        tell()
        ask(blocking, address, 300)

    client, server = net.pair()
    server.spawn(serve, wrapped=True).hear()
    job = client.spawn(ask_until_told, server.ip(), wrapped=True)
    server.config_path.write_text("cookie-threshold = 0")
    job.hear()
    server.daemon.send_signal(signal.SIGHUP)
    job.result()

    assert_upgraded(client, server, count=STREAK + 309)

"""Sockets that come to connect with a port, or with a past."""

import ctypes
import errno
import socket

import pytest
from client.test_ports import KERNELS
from harness import TIMEOUT, assert_ordinary, assert_upgraded, tell

PORT, EXCEPTED, CLOSED = 80, 81, 82
FAR = "198.51.100.7"


def serve(port):
    with socket.create_server(("::", port), family=socket.AF_INET6,
                              dualstack_ipv6=True) as listener:
        tell()
        for _ in range(100):
            sock, peer = listener.accept()
            with sock:
                try:
                    sock.sendall(b"%s %d" % (sock.recv(99), peer[1]))
                except OSError:
                    continue


def exchange(sock):
    sock.sendall(b"hello")
    return sock.recv(99)


def disconnect(sock):
    assert ctypes.CDLL(None).connect(sock.fileno(), bytes(16), 16) == 0


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("wrapped", [True, False], ids=["upgraded", "legacy"])
@pytest.mark.parametrize("any_address, port", [(True, 0), (False, 0), (False, 4000)])
def test_a_bound_socket_keeps_the_port_that_it_was_told(net, family, any_address, port, wrapped,
                                                        kernel):
    def connect_from(source, address):
        with socket.socket(socket.AF_INET if family == 4 else socket.AF_INET6) as sock:
            sock.bind((source, port))
            told = sock.getsockname()[1]
            sock.connect((address, PORT))
            return told, sock.getsockname()[1], exchange(sock)

    client, server = net.pair(daemons=False)
    client.start_daemon(prefix=KERNELS[kernel])
    server.start_daemon()
    server.spawn(serve, PORT, wrapped=wrapped).hear()
    source = "" if any_address else client.ip(family)
    told, after, reply = client.call(connect_from, source, server.ip(family), wrapped=True)

    assert (after, reply) == (told, b"hello %d" % told) and port in (0, told)
    if wrapped:
        assert_upgraded(client, server, count=1)
    else:
        assert_ordinary(client, count=1, reason="legacy")


def test_netcat_from_a_chosen_address(net):
    client, server = net.pair()
    server.spawn(serve, PORT, wrapped=True).hear()
    netcat = client.run(["nc", "-N", "-s", client.ip(), server.ip(), PORT], input="hi",
                        wrapped=True)

    assert netcat.text.startswith("hi ")
    assert_upgraded(client, server, count=1)


def test_dig_over_tcp(net):
    def answer():
        with socket.create_server(("", 53)) as listener:
            tell()
            with listener.accept()[0] as sock:
                query = bytearray(sock.recv(999))
                query[4] |= 0x80
                sock.sendall(query)

    client, server = net.pair()
    server.spawn(answer, wrapped=True).hear()
    dig = client.run(["dig", "+tcp", f"@{server.ip()}", "example.test"], wrapped=True)

    assert "status: NOERROR" in dig.text
    assert_upgraded(client, server, count=1)


def after_a_disconnect(sock, address):
    sock.connect((address, PORT))
    exchange(sock)
    disconnect(sock)


def after_an_excepted_connection(sock, address):
    sock.connect((address, EXCEPTED))
    disconnect(sock)


def after_an_excepted_refusal(sock, address):
    assert sock.connect_ex((address, CLOSED)) == errno.ECONNREFUSED


@pytest.mark.parametrize("past", [
    after_a_disconnect, after_an_excepted_connection, after_an_excepted_refusal,
])
@pytest.mark.parametrize("require", ["0", "true", "ture"])
def test_a_socket_that_is_used_again_is_judged_again(net, past, require):
    def reuse(address, port, fast_open=False):
        with socket.socket() as sock, sock.dup() as twin:
            if require != "ture":
                past(sock, address)
            try:
                if fast_open:
                    sock.sendto(b"hello", socket.MSG_FASTOPEN, (address, port))
                    return sock.recv(99)[:5]
                sock.connect((address, port))
                return exchange(twin)[:5]
            except OSError as error:
                return error.errno

    client, server = net.pair()
    for port, wrapped in (PORT, True), (EXCEPTED, False), (90, False):
        server.spawn(serve, port, wrapped=wrapped).hear()
    env = {"INSPACE_REQUIRE": require, "INSPACE_EXCEPT": f":{EXCEPTED},:{CLOSED}"}
    to_legacy = b"hello" if require == "0" else errno.EPROTONOSUPPORT

    assert client.call(reuse, server.ip(), 90, wrapped=True, env=env) == to_legacy
    assert client.call(reuse, server.ip(), 90, True, wrapped=True, env=env) == to_legacy
    if require != "ture":
        assert client.call(reuse, server.ip(), PORT, wrapped=True, env=env) == b"hello"
        assert client.log.connections()[-1]["outcome"] == "upgraded"


def test_an_address_of_the_wrong_family_does_not_spoil_a_socket(net):
    def dial(address):
        with socket.socket() as sock:
            wrong = socket.AF_INET6.to_bytes(2, "little") + bytes(26)
            assert ctypes.CDLL(None).connect(sock.fileno(), wrong, len(wrong)) == -1
            sock.connect((address, PORT))
            return exchange(sock)[:5]

    client, server = net.pair()
    server.spawn(serve, PORT, wrapped=True).hear()
    assert client.call(dial, server.ip(), wrapped=True, env={"INSPACE_REQUIRE": 1}) == b"hello"
    assert client.log.connections()[-1]["outcome"] == "upgraded"


@pytest.mark.parametrize("selector", ["from {source}", "ipproto tcp"])
def test_a_route_that_only_this_socket_has_is_found_without_blocking(net, selector):
    def dial(source):
        with socket.socket() as sock:
            sock.settimeout(TIMEOUT)
            sock.bind((source, 0))
            sock.connect((FAR, PORT))
            return exchange(sock)[:5]

    client, server = net.pair()
    server.configure(f"address add {FAR}/32 dev eth0")
    client.configure(f"route add unreachable {FAR}", f"route add {FAR} via {server.ip()} table 100",
                     f"rule add {selector.format(source=client.ip())} lookup 100")
    server.spawn(serve, PORT, wrapped=True).hear()

    assert client.call(dial, client.ip(), wrapped=True) == b"hello"
    if "from" in selector:
        assert_upgraded(client, server, count=1)
    assert client.call(dial, client.ip()) == b"hello"


def test_a_dual_stack_socket_reaches_ipv4_whatever_the_hosts_default(net):
    def dial(address):
        with socket.socket(socket.AF_INET6) as sock:
            sock.settimeout(TIMEOUT)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            sock.connect((f"::ffff:{address}", PORT))
            return exchange(sock)[:5]

    client, server = net.pair()
    client.sysctl("net.ipv6.bindv6only", 1)
    server.spawn(serve, PORT, wrapped=True).hear()

    assert client.call(dial, server.ip(), wrapped=True) == b"hello"
    assert_upgraded(client, server, count=1)

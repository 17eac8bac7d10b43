"""A program holds a socket that it is given to its own level, whatever state that is in."""

import errno
import os
import select
import socket
import struct
import subprocess
import sys

import pytest
from harness import TIMEOUT, assert_upgraded, hear, tell, wait_until

PORT = 80
REQUIRE = {"INSPACE_ENCRYPT": "require"}
NAMELESS = 54321  # a user with no entry in /etc/passwd
STRANGERS = b"a stranger's"
DROP = "table inet hold { chain input { type filter hook input priority 0; tcp dport 80 drop; }; }"
READER = """
import contextlib, errno, os, select, sys
print(flush=True)
try:
    select.select([int(sys.argv[1])], [], [], 5)
    print(os.read(int(sys.argv[1]), 99).decode())
except OSError as error:
    print(errno.errorcode[error.errno])
with contextlib.suppress(OSError):
    os.write(int(sys.argv[1]), b"a secret")
"""


def start_reader(fd, env):
    """Returns once the new program has begun."""
    reader = subprocess.Popen([sys.executable, "-c", READER, str(fd)], pass_fds=[fd], env=env,
                              stdout=subprocess.PIPE, text=True)
    reader.stdout.readline()
    return reader


def assert_no_secret(capture):
    assert capture.segments() and not capture.segments(lambda segment: b"a secret" in segment.data)


def result_of(reader):
    with reader:
        return reader.stdout.read().strip()


@pytest.mark.parametrize("wrapped", [False, True])
def test_one_that_is_still_connecting(net, wrapped):
    def hand_over(address, library):
        sock = socket.socket()
        sock.setblocking(False)
        assert sock.connect_ex((address, PORT)) == errno.EINPROGRESS
        reader = start_reader(sock.fileno(), os.environ | REQUIRE | {"LD_PRELOAD": library})
        tell()
        assert select.select([], [sock], [], TIMEOUT)[1]
        return result_of(reader)

    client, server = net.pair()
    listener, capture = server.listen(PORT), client.capture()
    server.nft(DROP)
    job = client.spawn(hand_over, server.ip(), str(net.library), wrapped=wrapped)
    job.hear()
    server.nft("delete table inet hold")
    with listener.accept()[0] as accepted:
        accepted.sendall(STRANGERS)
        assert job.result() == "ENOTCONN"
    assert_no_secret(capture)


def test_one_that_has_been_reset_with_octets_unread(net):
    client, server = net.pair(daemons=False)
    listener, sock = server.listen(PORT), client.connect(server.ip(), PORT)
    with listener.accept()[0] as accepted:
        sock.sendall(STRANGERS)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sock.close()
        wait_until(lambda: accepted.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), "the reset")
        reader = start_reader(accepted.fileno(), server.environment(True, REQUIRE))
        assert result_of(reader) == "ENOTCONN"
        assert accepted.recv(99) == STRANGERS


def test_one_that_is_multipath(net):
    client, server = net.pair(daemons=False)
    listener, sock = server.listen(PORT), client.socket(protocol=socket.IPPROTO_MPTCP)
    capture = client.capture()
    sock.connect((server.ip(), PORT))
    with listener.accept()[0] as accepted:
        accepted.sendall(STRANGERS)
        reader = start_reader(sock.fileno(), client.environment(True, REQUIRE))
        assert result_of(reader) == "ENOTCONN"
    assert_no_secret(capture)


@pytest.mark.parametrize("known, env, how, allowed", [
    (False, {"INSPACE_ENCRYPT": "trusted"}, {}, False),
    (True, {"INSPACE_ENCRYPT": "trusted"}, {}, True),
    (True, {"INSPACE_PEERS": "other"}, {}, False),
    (True, {"INSPACE_PEERS": "nobody@web"}, {}, False),
    (True, {"INSPACE_PEERS": "root@web"}, {}, True),
    pytest.param(True, {"INSPACE_PEERS": "root@web"}, {"user": NAMELESS}, False,
                 marks=pytest.mark.root),
], ids=str)
def test_one_that_is_encrypted_with_any_key(net, known, env, how, allowed):
    def serve():
        with socket.create_server(("", PORT)) as listener:
            tell()
            with listener.accept()[0] as sock:
                return result_of(start_reader(sock.fileno(), os.environ | env))

    def visit(address):
        with socket.create_connection((address, PORT)) as sock:
            sock.sendall(STRANGERS)
            hear()

    client, server = net.pair()
    client.inspace("peers", "add", "db", server.inspace("key").text.strip())
    if known:
        server.inspace("peers", "add", "web", client.inspace("key").text.strip())
    job = server.spawn(serve, wrapped=True, env=REQUIRE)
    job.hear()
    capture = client.capture()
    client.socket_path.chmod(0o666)
    client.spawn(visit, server.ip(), wrapped=True, env=REQUIRE, **how)

    assert job.result() == (STRANGERS.decode() if allowed else "ENOTCONN")
    assert_no_secret(capture)


@pytest.mark.parametrize("peers, allowed", [("db", True), ("other", False)])
def test_one_that_is_still_connecting_to_a_trusted_peer(net, peers, allowed):
    def hand_over(address):
        sock = socket.socket()
        sock.setblocking(False)
        assert sock.connect_ex((address, PORT)) == errno.EINPROGRESS
        reader = start_reader(sock.fileno(), os.environ | {"INSPACE_PEERS": peers})
        tell()
        return result_of(reader)

    def serve():
        with socket.create_server(("", PORT)) as listener:
            tell()
            with listener.accept()[0] as sock:
                sock.sendall(STRANGERS)
                hear()

    client, server = net.pair()
    client.inspace("peers", "add", "db", server.inspace("key").text.strip())
    server.spawn(serve, wrapped=True, env=REQUIRE).hear()
    capture = client.capture()
    server.nft(DROP)
    job = client.spawn(hand_over, server.ip(), wrapped=True, env={"INSPACE_PEERS": "db"})
    job.hear()
    server.nft("delete table inet hold")
    assert job.result() == (STRANGERS.decode() if allowed else "ENOTCONN")
    assert_no_secret(capture)


@pytest.mark.parametrize("only, exempted, allowed", [
    (":80", ":80", True), (":80", ":81", False), (":81", ":82", True), ("", ":80", True),
    ("0.0.0.0/0", ":80", True), ("0.0.0.0/0", ":81", False)])
def test_either_list_exempts_it_by_either_port(net, only, exempted, allowed):
    client, server = net.pair(daemons=False)
    env = REQUIRE | {"INSPACE_ONLY": only, "INSPACE_EXCEPT": exempted}
    listener, sock = server.listen(PORT), client.connect(server.ip(), PORT)
    with listener.accept()[0] as accepted:
        for host, given, other in (server, accepted, sock), (client, sock, accepted):
            other.sendall(STRANGERS)
            result = result_of(start_reader(given.fileno(), host.environment(True, env)))
            assert result.endswith(STRANGERS.decode() if allowed else "ENOTCONN")


def receive_and_write(flags):
    with socket.create_server("\0meeting", family=socket.AF_UNIX) as server:
        tell()
        channel = server.accept()[0]
        fd, = struct.unpack("i", channel.recvmsg(1, socket.CMSG_SPACE(4), flags)[1][0][2])
    try:
        return os.write(fd, b"a secret")
    except OSError as error:
        return errno.errorcode[error.errno]


def send_to_meeting(sock):
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect("\0meeting")
        socket.send_fds(channel, [b"x"], [sock.fileno()])
    hear()


def test_one_in_a_message_that_is_only_peeked_at(net):
    def send(address):
        send_to_meeting(socket.create_connection((address, PORT)))

    client, server = net.pair(daemons=False)
    capture = client.capture()
    job = client.spawn(receive_and_write, socket.MSG_PEEK, wrapped=True, env=REQUIRE)
    job.hear()
    with server.listen(PORT):
        client.spawn(send, server.ip())
        assert job.result() == "ENOTCONN"
    assert_no_secret(capture)


@pytest.mark.parametrize("sender, receiver, allowed", [
    ("off", "require", False), ("require", "require", True), ("require", "trusted", False)])
def test_one_behind_another_users_relay(net, sender, receiver, allowed):
    def serve():
        with socket.create_server(("", PORT)) as listener:
            tell()
            with listener.accept()[0]:
                hear()

    def send(address):
        sock = socket.create_connection((address, PORT))
        os.setuid(1001)
        send_to_meeting(sock)

    client, server = net.pair()
    server.spawn(serve, wrapped=True, env={"INSPACE_ENCRYPT": "try"}).hear()
    capture = client.capture()
    job = client.spawn(receive_and_write, 0, wrapped=True, user=1002,
                       env={"INSPACE_ENCRYPT": receiver})
    job.hear()
    client.spawn(send, server.ip(), wrapped=True, env={"INSPACE_ENCRYPT": sender})
    assert job.result() == (len(b"a secret") if allowed else "ENOTCONN")
    assert_upgraded(client, server, count=1)
    assert_no_secret(capture)

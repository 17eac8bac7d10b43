"""A program holds a socket that it is given to its own level, whatever state that is in."""

import errno
import os
import select
import socket
import struct
import subprocess
import sys

import pytest
from harness import TIMEOUT, hear, tell, wait_until

PORT = 80
REQUIRE = {"INSPACE_ENCRYPT": "require"}
STRANGERS = b"a stranger's"
DROP = "table inet hold { chain input { type filter hook input priority 0; tcp dport 80 drop; }; }"
READER = """
import errno, os, select, sys
print(flush=True)
try:
    select.select([int(sys.argv[1])], [], [], 5)
    print(os.read(int(sys.argv[1]), 99).decode())
except OSError as error:
    print(errno.errorcode[error.errno])
"""


def start_reader(fd, env):
    """Returns once the new program has begun."""
    reader = subprocess.Popen([sys.executable, "-c", READER, str(fd)], pass_fds=[fd], env=env,
                              stdout=subprocess.PIPE, text=True)
    reader.stdout.readline()
    return reader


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
    listener = server.listen(PORT)
    server.nft(DROP)
    job = client.spawn(hand_over, server.ip(), str(net.library), wrapped=wrapped)
    job.hear()
    server.nft("delete table inet hold")
    with listener.accept()[0] as accepted:
        accepted.sendall(STRANGERS)
        assert job.result() == "ENOTCONN"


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
    sock.connect((server.ip(), PORT))
    with listener.accept()[0] as accepted:
        accepted.sendall(STRANGERS)
        reader = start_reader(sock.fileno(), client.environment(True, REQUIRE))
        assert result_of(reader) == "ENOTCONN"


@pytest.mark.parametrize("known, env, allowed", [
    (False, {"INSPACE_ENCRYPT": "trusted"}, False),
    (True, {"INSPACE_ENCRYPT": "trusted"}, True),
    (True, {"INSPACE_PEERS": "other"}, False),
    (True, {"INSPACE_PEERS": "nobody@web"}, False),
    (True, {"INSPACE_PEERS": "root@web"}, True),
], ids=str)
def test_one_that_is_encrypted_with_any_key(net, known, env, allowed):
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
    client.spawn(visit, server.ip(), wrapped=True, env=REQUIRE)

    assert job.result() == (STRANGERS.decode() if allowed else "ENOTCONN")

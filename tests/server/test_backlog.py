"""Clients that come when nobody is accepting wait, as on plain TCP, and learn nothing wrong."""

import json
import os
import select
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import assert_upgraded, hear, tell, wait_until
from server.keyed import GREETING, REQUIRE, TRY, assert_never_greeted, greeting_from
from server.programs import listen
from server.scene import COOKIE_ROOM, PORT, SynData, cookie_in, echo_of

CLIENTS = 12
REQUIRED = {"INSPACE_REQUIRE": "1"}


def lessons(host):
    return {entry["state"] for entry in json.loads(host.inspace("whitelist", "--json").text)}


def accept_when_told():
    listener = listen(backlog=4)
    tell()
    hear()
    for _ in range(CLIENTS):
        with listener.accept()[0] as sock:
            sock.sendall(GREETING)


def crowd(address):
    with ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(greeting_from, [address] * CLIENTS))


@pytest.mark.parametrize("ours, theirs", [({}, {}), (REQUIRED, {}), (TRY, TRY), (REQUIRE, REQUIRE)],
                         ids=["upgraded", "required", "try", "encrypted"])
def test_all_who_find_the_backlog_full_wait_and_succeed(net, ours, theirs):
    client, server = net.pair()
    job = server.spawn(accept_when_told, wrapped=True, env=theirs)
    job.hear()
    capture = server.capture()
    clients = client.spawn(crowd, server.ip(), wrapped=True, env=ours)
    start = capture.wait(kind="SYN-U")[0].time
    capture.wait(lambda segment: segment.time > start + 0.9
                 or len(client.log.connections()) == CLIENTS)
    job.tell()
    assert clients.result() == [GREETING] * CLIENTS
    assert_upgraded(client, server, count=CLIENTS)
    assert lessons(client) <= {"upgraded"}
    if theirs:
        assert_never_greeted(capture)


def test_a_full_backlog_answers_with_a_cookie_whose_echo_waits(scene):
    listener = scene.listen(backlog=0)
    scene.handshake()
    assert listener.has_message(30)
    syn_ack = scene.answer(scene.syn(SynData(suffix=COOKIE_ROOM)))
    assert cookie_in(syn_ack)
    echo = scene.peer.send(echo_of(syn_ack))
    scene.assert_unanswered(echo)
    listener.accept()
    scene.peer.send(echo)
    assert listener.accept()[0].peer[1] == syn_ack.dport


def count_waiting():
    listener = listen()
    tell()
    while hear():
        info = listener.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 32)
        tell(struct.unpack_from("II", info, 24))
    return [listener.accept()[1][1] for _ in range(4)]


def test_tcp_info_counts_both_kinds_of_waiting_connection(scene):
    job = scene.server.spawn(count_waiting, wrapped=True)
    job.hear()
    socks = [scene.kernel_connect(SynData(suffix=b"\1" * size)) for size in (0, 4, 400)]
    socks.append(scene.client.connect(scene.address, PORT))
    wait_until(lambda: scene.counter("accepts_upgraded") == 3)
    for _ in range(2):
        job.tell(True)
        assert job.hear() == (4, 16)
    job.tell(False)
    assert sorted(job.result()) == sorted(sock.getsockname()[1] for sock in socks)


SERVICE = f"""
import select, socket
listener = socket.socket(fileno=3)
while select.select([listener], [], [], 1)[0]:
    try:
        with listener.accept()[0] as sock:
            sock.sendall({GREETING!r})
    except OSError:
        pass
"""


def manage(env):
    """As systemd does: runs the service with its socket, and then whenever that is readable."""
    listener = listen()
    os.dup2(listener.fileno(), 3)
    while True:
        subprocess.run(["sh", "-c", 'LISTEN_FDS=1 LISTEN_PID=$$ exec env "$@"', "sh", *env,
                        sys.executable, "-c", SERVICE], pass_fds=[3], check=True)
        tell("idle")
        select.select([listener], [], [])


@pytest.mark.parametrize("ours, theirs", [(REQUIRED, {}), (REQUIRE, REQUIRE)],
                         ids=["upgraded", "encrypted"])
def test_a_syn_u_wakes_a_socket_activated_service_that_has_exited(net, family, ours, theirs):
    client, server = net.pair()
    env = [f"{name}={value}" for name, value in (theirs | {"LD_PRELOAD": net.library}).items()]
    manager = server.spawn(manage, env)
    for _ in range(2):
        manager.hear()
        assert client.call(greeting_from, server.ip(family), wrapped=True, env=ours) == GREETING
    assert_upgraded(client, count=2)
    assert lessons(client) <= {"upgraded"}

    manager.hear()
    if theirs:
        assert client.call(greeting_from, server.ip(family)) == "ConnectionRefusedError"
    manager.stop()
    server.listen(PORT)
    assert client.call(greeting_from, server.ip(family), 0.3) == "TimeoutError"


@pytest.mark.parametrize("env", [{}, REQUIRE], ids=["upgraded", "encrypted"])
def test_accept_finds_a_connection_that_waits_behind_a_nudge(net, env):
    """A program with EPOLLET would not look again after an EAGAIN."""
    def serve():
        so_lock_filter = 44
        with listen() as listener:
            listener.setblocking(False)
            listener.setsockopt(socket.SOL_SOCKET, so_lock_filter, 0)  # it is paused, and resumed
            tell()
            wait_until(lambda: listener.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 28)[24])
            with listener.accept()[0] as sock:
                sock.sendall(GREETING)

    client, server = net.pair()
    job = server.spawn(serve, wrapped=True, env=env)
    job.hear()
    visit = client.spawn(greeting_from, server.ip(), wrapped=True, env=env)
    job.result()
    assert visit.result() == GREETING
    assert_upgraded(client, server, count=1)

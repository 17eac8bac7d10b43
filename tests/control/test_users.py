"""One local user against another, and a program against a daemon that is not its own."""

import contextlib
import errno
import os
import socket

import pytest
from control import caller
from control.caller import Call, Session
from harness import assert_ordinary, assert_upgraded, hear, tell, wait_until
from server.programs import exchange, start_echoes
from server.scene import PORT, Scene

pytestmark = pytest.mark.root

OWNER, RIVAL, DAEMON_USER = 54321, 54322, 54323
REQUIRED = {"wrapped": True, "env": {"INSPACE_REQUIRE": "1"}}
CAPABILITIES = "+net_raw,+net_admin,+net_bind_service"
REUSE_ADDRESS = (socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
REUSE_PORT = (socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def open_to_all(host):
    host.socket_path.chmod(0o666)
    host.sysctl("net.ipv4.ip_unprivileged_port_start", 0)


def start_daemon_as(host, uid, *prefix):
    """As its unit does: with its own user, and three capabilities."""
    host.state_directory = host.new_path("state")
    host.state_directory.mkdir()
    for directory in host.directory, host.state_directory:
        os.chown(directory, uid, uid)
    return host.start_daemon(user=0, prefix=[
        *prefix, "setpriv", f"--reuid={uid}", "--pdeathsig=keep", f"--inh-caps={CAPABILITIES}",
        f"--ambient-caps={CAPABILITIES}"])


@pytest.fixture
def host(net):
    host = net.host("host", daemon=True)
    open_to_all(host)
    return host


def test_a_user_without_access_gets_plain_tcp(net):
    host = net.host("host", daemon=True)
    start_echoes(host)
    assert host.call(exchange, "127.0.0.1", [b"hi"], wrapped=True, user=RIVAL) == [b"hi"]
    assert host.log.events("connect")[0]["reason"] == "no-permission"


@pytest.mark.parametrize("uid, trusted", [(OWNER, True), (RIVAL, False)], ids=["own", "another's"])
def test_a_program_trusts_no_other_users_daemon(net, uid, trusted):
    host = net.host("host")
    start_daemon_as(host, uid)
    open_to_all(host)
    start_echoes(host, user=OWNER)
    assert host.call(exchange, "127.0.0.1", [b"hi"], wrapped=True, user=OWNER) == [b"hi"]

    if trusted:
        assert_upgraded(host, count=2)
    else:
        assert_ordinary(host, count=2, reason="untrusted-daemon")


def ask_for_the_port(path):
    """By each kind of call that a rival can make with sockets of its own."""
    errors = set()
    with Session(path) as session:
        for address in "", "127.0.0.1":
            for kind in caller.LISTEN, caller.PAUSE:
                sock = socket.socket()
                sock.setsockopt(*REUSE_ADDRESS)
                sock.setsockopt(*REUSE_PORT)
                with Call(session, sock, caller.request(port=PORT, kind=kind)) as call:
                    call.reply()
                    try:
                        sock.bind((address, PORT))
                        sock.listen()
                        errors.add(None)
                    except OSError as error:
                        errors.add(error.errno)
    return errors


def test_a_rival_cannot_take_or_pause_a_listener(host):
    def talk_twice():
        with socket.create_connection(("127.0.0.1", PORT)) as sock:
            for _ in range(2):
                sock.sendall(b"hi")
                tell(sock.recv(2))
                hear()

    start_echoes(host, REUSE_PORT, user=OWNER)
    talker = host.spawn(talk_twice, user=OWNER, **REQUIRED)
    assert talker.hear() == b"hi"
    assert host.call(ask_for_the_port, host.socket_path, user=RIVAL) == {errno.EADDRINUSE}

    talker.tell()
    assert talker.hear() == b"hi"
    talker.tell()
    assert host.call(exchange, "127.0.0.1", [b"hi"], user=OWNER, **REQUIRED) == [b"hi"]
    assert_upgraded(host, count=4)


@pytest.mark.parametrize("options, outcome", [([REUSE_PORT, REUSE_ADDRESS], "upgraded"),
                                              ([REUSE_PORT], "ordinary")])
def test_a_user_can_add_a_listener_while_connections_are_open(host, options, outcome):
    def listen_again():
        def listen():
            listener = socket.socket()
            for setting in options:
                listener.setsockopt(*setting)
            listener.bind(("", PORT))
            listener.listen()
            return listener

        with listen() as first, socket.create_connection(("127.0.0.1", PORT)), first.accept()[0]:
            listen()

    host.call(listen_again, wrapped=True, user=OWNER)
    assert [event["outcome"] for event in host.log.connections()] == [outcome] * 2


@pytest.fixture
def small(net):
    """A daemon with few descriptors, under a user whose descriptors in flight are all its own."""
    scene = Scene(net)
    scene.server.daemon.stop()
    start_daemon_as(scene.server, DAEMON_USER, "prlimit", "--nofile=200")
    open_to_all(scene.server)
    return scene


def never_accept(path, port):
    with Session(path) as session, socket.create_server(("", port), backlog=1000) as listener:
        call = Call(session, listener, caller.request(kind=caller.LISTEN))
        assert call.reply().kind == "listening"
        tell()
        hear()


def test_a_rival_that_never_accepts_leaves_room_for_another(small):
    small.server.spawn(never_accept, small.server.socket_path, 81, user=RIVAL).hear()
    for _ in range(250):
        small.kernel_connect(port=81)
    wait_until(lambda: small.counter("syn_us_received") >= 250)
    assert 10 < small.counter("accepts_upgraded") < 100

    listener = small.listen()
    small.kernel_connect()
    listener.accept()


def leave_queues_unread(path):
    """Makes the daemon drop each listener, while the reply that carries its queue stays unread."""
    session, calls = Session(path), []
    for _ in range(250):
        calls.append(Call(session, socket.socket(), caller.request(kind=caller.LISTEN)))
        _, control, *_ = calls[-1].near.recvmsg(999, socket.CMSG_SPACE(4), socket.MSG_PEEK)
        for *_, number in control:
            with socket.socket(fileno=int.from_bytes(number, "little")) as queue:
                queue.shutdown(socket.SHUT_WR)
                queue.recv(1)
    tell()
    hear()


def test_a_rival_that_leaves_descriptors_in_flight_leaves_room_for_another(small):
    rival = small.server.spawn(leave_queues_unread, small.server.socket_path, user=RIVAL)
    rival.hear()

    listener = small.listen()
    small.kernel_connect()
    listener.accept()


def test_a_rival_is_served_again_once_it_lets_go(small):
    def may_listen(path):
        with Session(path) as session, contextlib.suppress(OSError):
            call = Call(session, socket.socket(), caller.request(kind=caller.LISTEN))
            return call.reply().kind == "listening"

    rival = small.server.spawn(leave_queues_unread, small.server.socket_path, user=RIVAL)
    rival.hear()
    assert not small.server.call(may_listen, small.server.socket_path, user=RIVAL)
    rival.tell()
    wait_until(lambda: small.server.call(may_listen, small.server.socket_path, user=RIVAL))

"""Sessions and calls: the contract of ipc/control.h, and callers that break it."""

import fcntl
import os
import socket
import struct
import termios
import time

import pytest
from client.scene import Scene, status, stopped
from control import caller
from control.caller import Call, Session
from harness import SynData, option, wait_until
from harness.innerspace import TIMESTAMPS


@pytest.fixture
def host(net):
    return net.host("host", daemon=True)


def test_open_call_has_a_heartbeat(net):
    call = Scene(net).connect()

    assert [call.next().kind for _ in range(2)] == ["alive", "alive"]


def test_unread_heartbeats_leave_room_for_the_last_reply(net):
    call = Scene(net).connect()
    first = call.near.recv(1 << 17, socket.MSG_PEEK)
    time.sleep(1)

    assert struct.unpack("i", fcntl.ioctl(call.near, termios.FIONREAD, bytes(4))) == (len(first),)


def test_daemon_holds_no_socket_while_it_shakes_hands(net):
    scene = Scene(net)
    call, *_ = scene.dual()
    call.next()
    held = {os.readlink(entry) for entry in os.scandir(f"/proc/{scene.client.daemon.pid}/fd")}

    assert os.readlink(f"/proc/self/fd/{call.socket.fileno()}") not in held


def test_late_daemon_finds_nothing_to_touch(host):
    capture = host.capture("lo")
    with stopped(host.daemon):
        call = caller.connect(host, "127.0.0.1", 9)
        assert call.take_back()

    assert call.reply().kind == "declined"
    assert capture.segments() == []


def test_call_outlives_its_session(net):
    scene = Scene(net)
    call, syn_u, _ = scene.dual()
    call.session.socket.close()
    wait_until(lambda: status(scene.client)["counters"]["sessions"] == 0, "the session to end")
    scene.peer.syn_ack(syn_u, SynData())

    call.expect("upgraded")


def test_another_session_cannot_steer_a_call(net):
    scene = Scene(net)
    call, syn_u, _ = scene.dual()
    with Session(scene.client.socket_path) as other:
        other.send(caller.WANT_PORT, 0, call.cookie)
        other.send(caller.PAYLOAD, 0, call.cookie, b"injected")
        other.send(0)
        assert other.has_ended()
    scene.peer.syn_ack(syn_u, SynData())

    reply = call.reply()
    assert (str(reply), reply.sent.payload) == ("upgraded", 0)


def test_accept_queue_takes_calls_about_its_listener_only(host):
    queue = caller.Listener(host, 80).queue

    with queue.connect("127.0.0.1", 80, host.socket()) as call:
        call.expect("declined no-permission")
    with Call(queue, host.socket(), caller.request(kind=caller.LISTEN)) as call:
        call.expect("declined no-permission")


@pytest.mark.parametrize("message, reason", [
    (b"\1", "daemon-version"),
    (caller.request(kind=99), "daemon-version"),
    (caller.request(tail=2), "daemon-version"),
    (caller.request() + b"\1", "daemon-version"),
    (caller.request(suffix=option(200))[:-1], "daemon-version"),
    (caller.request() + bytes(70000), "daemon-version"),
    (caller.request(suffix=b"\xc8\x09"), "bad-setting"),
    (caller.request(prefix=option(TIMESTAMPS, bytes(8))), "bad-setting"),
    (caller.request(port=0), "unsupported-socket"),
    (caller.request(mode="off"), "off"),
], ids=["short", "type", "layout", "long", "cut", "huge", "overrun", "outer-only", "port", "off"])
def test_bad_request_is_declined(host, message, reason):
    with Session(host.socket_path) as session, Call(session, host.socket(), message) as call:
        call.expect("declined " + reason)
        assert call.take_back()


def test_other_version_is_told_so(host):
    with Session(host.socket_path) as session, \
            Call(session, host.socket(), caller.request(), version=2) as call:
        call.expect("declined daemon-version")


@pytest.mark.parametrize("message", [
    b"x", caller.MESSAGE.pack(1, 99, 0, 0), caller.MESSAGE.pack(2, caller.WANT_PORT, 0, 0),
    caller.MESSAGE.pack(1, caller.PAYLOAD, 0, 0) + bytes(16385),
], ids=["short", "type", "version", "long"])
def test_bad_message_ends_the_session(host, message):
    with Session(host.socket_path) as session:
        session.socket.send(message)
        assert session.has_ended()


def test_stray_descriptors_are_not_kept(host):
    caller.connect(host, "127.0.0.1", 9).expect("failed refused ECONNREFUSED")
    before = host.daemon.descriptors()
    with open(os.devnull) as file, host.socket() as sock:
        for kind in caller.CALL, caller.WANT_PORT, 99:
            for attached in [file], [sock], [sock, file, sock]:
                with Session(host.socket_path) as session:
                    session.send(kind, attached=attached)
    status(host)

    wait_until(lambda: host.daemon.descriptors() <= before, "the descriptors to be closed")


def test_lingering_socket_does_not_stall_the_daemon(host):
    host.listen(80)
    with stopped(host.daemon), Session(host.socket_path) as session:
        for _ in range(3):
            with host.connect("127.0.0.1", 80) as sock:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 600))
                sock.send(bytes(16 << 20))
                session.send(caller.WANT_PORT, attached=[sock])

    for _ in range(2):
        caller.connect(host, "127.0.0.1", 9).expect("failed refused ECONNREFUSED")


def test_host_switch_and_exclusions(net):
    host = net.host("host")
    host.start_daemon(config="exclude = :9\n")
    caller.connect(host, "127.0.0.1", 9).expect("declined excluded")
    host.daemon.stop()

    host.start_daemon(config="enabled = no\n")
    caller.connect(host, "127.0.0.1", 9).expect("declined host-off")
    caller.connect(host, "127.0.0.1", 9, flags=caller.REQUIRES_UPGRADE).expect(
        "failed host-off EPROTONOSUPPORT")
    caller.connect(host, "127.0.0.1", 9, flags=caller.EXPLICITLY).expect(
        "failed refused ECONNREFUSED")

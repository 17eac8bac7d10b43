"""Segments that reach the client during its hand-off, and payload that must not go twice."""

import collections
import contextlib
import socket

import pytest
from client.scene import PORT, read_exactly, stopped
from control import caller
from harness import Frame, SynData, assert_upgraded, hear, option, tell
from harness.innerspace import FAST_OPEN, split_options
from harness.peer import syn_options

FAST = caller.AWAITS_PAYLOAD | caller.FAST_OPEN
COOKIE = b"8 octets"


def send_with_cookie(scene, payload):
    """The call and its SYN-U."""
    call = scene.connect(flags=FAST, space=True)
    call.write(b"")
    scene.peer.syn_ack(scene.expect_new("SYN-U"), SynData(suffix=option(FAST_OPEN, COOKIE)))
    call.expect("upgraded")

    call = scene.connect(flags=FAST)
    call.write(payload)
    syn_u = scene.expect_new("SYN-U")
    assert split_options(syn_u.syn_data.suffix) == [(FAST_OPEN, COOKIE)]
    return call, syn_u


def syn_ack_u(syn_u):
    return syn_u.reply("SA", seq=1000, data=bytes(SynData()), options=syn_options(answering=syn_u))


def hand_off_slowly(scene, call, answer, segment):
    """Sends `segment` all through a hand-off that takes 20 ms over each step. The reply."""
    strace = scene.client.start([
        "strace", "-p", scene.client.daemon.pid, "-e", "trace=connect",
        "-e", "inject=connect:delay_enter=20ms:delay_exit=20ms",
    ]).wait_for_output("attached")
    scene.peer.send(answer)
    call.near.settimeout(0.002)
    for _ in range(10_000):
        scene.peer.send(segment)
        with contextlib.suppress(TimeoutError):
            reply = call.reply()
            strace.stop()
            assert "DELAYED" in strace.error_text
            return str(reply)
    raise TimeoutError("the call never ended")


def test_a_reply_and_fin_at_any_moment_of_the_hand_off_are_delivered(either_scene):
    scene = either_scene
    call, syn_u = send_with_cookie(scene, b"request")
    syn_ack = syn_ack_u(syn_u)
    reply = syn_u.reply("FPA", seq=syn_ack.end, data=bytes(Frame(b"reply")))

    assert hand_off_slowly(scene, call, syn_ack, reply) == "upgraded"
    scene.peer.send(reply)
    assert read_exactly(call.socket, 99) == bytes(Frame(b"reply"))
    assert not scene.peer.segments(kind="RST", sport=syn_u.sport)


def test_the_answer_to_a_retransmitted_syn_u_draws_no_reset(either_scene):
    scene = either_scene
    call, syn_u, syn = scene.dual(space=True)
    scene.peer.expect("SYN-U", sport=syn_u.sport)
    syn_ack = syn_ack_u(syn_u)

    assert hand_off_slowly(scene, call, syn_ack, syn_ack) == "upgraded"
    assert not scene.peer.segments(kind="RST", sport=syn_u.sport)


@pytest.mark.parametrize("payload, outcome", [
    (b"", "declined hand-off-failed"), (b"request", "failed hand-off-failed ECONNABORTED"),
], ids=["no-payload", "payload"])
def test_a_failed_hand_off_falls_back_only_if_no_payload_was_taken(scene, payload, outcome):
    call = scene.connect(flags=caller.AWAITS_PAYLOAD, space=True)
    call.write(payload)
    syn_u = scene.expect_new("SYN-U")
    scene.client.configure(f"route add prohibit {scene.address}")
    scene.peer.syn_ack(syn_u, SynData())

    call.expect(outcome)


def test_a_request_that_went_with_a_cookie_cannot_be_taken_back_from_a_stopped_daemon(scene):
    call, _ = send_with_cookie(scene, b"request")

    with stopped(scene.client.daemon):
        assert not call.take_back()


def reply_and_close(count):
    """Returns how often each request was read."""
    requests = collections.Counter()
    with socket.socket() as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 128)
        listener.bind(("", PORT))
        listener.listen(128)
        tell()
        while len(requests) < count:
            with listener.accept()[0] as sock:
                request = sock.recv(99)
                requests[request] += 1
                sock.sendall(request)
        hear()
        listener.setblocking(False)
        pytest.raises(BlockingIOError, listener.accept)
    return requests


def ask(address, count, read_to_end=True):
    for number in range(count):
        request = b"%d" % number
        with socket.socket() as sock:
            sock.sendto(request, socket.MSG_FASTOPEN, (address, PORT))
            assert sock.recv(99) == request
            assert not read_to_end or sock.recv(1) == b""


@pytest.mark.parametrize("count", [
    500, pytest.param(30_000, marks=[pytest.mark.slow, pytest.mark.unsanitized]),
])
def test_fast_open_to_a_server_that_replies_and_closes_at_once(net, count):
    client, server = net.pair()
    server.sysctl("net.ipv4.tcp_fastopen", 3)
    serving = server.spawn(reply_and_close, count, wrapped=True)
    serving.hear()
    client.call(ask, server.ip(), count, wrapped=True, timeout=300)
    serving.tell()

    assert serving.result() == {b"%d" % number: 1 for number in range(count)}
    assert_upgraded(client, server, count=count)


def test_fast_open_binds_a_quarter_of_the_ports_and_then_goes_without_its_cookie(net):
    def serve(count):
        with socket.create_server(("", PORT)) as listener:
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 128)
            tell()
            for _ in range(count):
                with listener.accept()[0] as sock:
                    sock.sendall(sock.recv(99))
                    assert sock.recv(1) == b""

    client, server = net.pair()
    client.sysctl("net.ipv4.ip_local_port_range", "32768 32967")
    server.sysctl("net.ipv4.tcp_fastopen", 3)
    capture = client.capture()
    server.spawn(serve, 100, wrapped=True).hear()
    client.call(ask, server.ip(), 100, False, wrapped=True)

    assert_upgraded(client, server, count=100)
    with_cookie = {syn_u.sport for syn_u in capture.segments(kind="SYN-U")
                   if dict(split_options(syn_u.syn_data.suffix))[FAST_OPEN]}
    assert 200 // 10 <= len(with_cookie) <= 200 // 4


@pytest.mark.unsanitized  # LeakSanitizer cannot run under strace
def test_a_daemon_that_is_asked_to_stop_waits_for_the_answer_to_a_first_write(scene):
    call, syn_u = send_with_cookie(scene, b"request")
    strace = scene.client.start([
        "strace", "-p", scene.client.daemon.pid, "-e", "trace=/^p?poll$",
        "-e", "inject=/^p?poll$:delay_enter=2s:when=1",
    ]).wait_for_output("attached")
    scene.client.daemon.terminate()
    strace.wait_for_output("poll(")
    scene.peer.send(syn_ack_u(syn_u))

    call.expect("upgraded")
    assert not scene.peer.segments(kind="RST", sport=syn_u.sport)
    scene.client.daemon.finish()

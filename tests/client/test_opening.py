"""How the stream begins: payload, tail layout, ModeSwitch, EchoCookie and Fast Open."""

import random
import socket

import pytest
from client.scene import PADDING, SWITCH_CONFIRM, SWITCH_REQUEST, read_exactly, stopped
from control import caller
from control.caller import AWAITS_PAYLOAD, Start
from harness import Frame, SynData, decode_frames, option
from harness.innerspace import EXID_ECHO_COOKIE, FAST_OPEN, pad, split_options

COOKIE = option(254, b"opaque", exid=EXID_ECHO_COOKIE)
ROOM = 1460 - 20 - 12 - len(PADDING)  # for payload on a SYN-U over IPv4
FAST = AWAITS_PAYLOAD | caller.FAST_OPEN


def write_first(scene, payload, sock=None, flags=AWAITS_PAYLOAD, **settings):
    call = scene.connect(sock, flags=flags, **settings)
    call.write(payload)
    return call, scene.expect_new("SYN-U")


def receive(scene, syn_u, size):
    """Acknowledges the stream after `syn_u` until it has `size` octets."""
    while len(stream := scene.peer.stream(syn_u)) < size:
        scene.peer.send(scene.peer.expect("DATA", sport=syn_u.sport).reply())
    return stream


def test_payload_on_the_syn_ack_u_waits_bare_in_the_socket(either_scene):
    call, reply, _, syn_ack = either_scene.upgrade(SynData(payload=b"hello"))

    assert reply.received == Start(payload=5)
    assert call.socket.recv(99) == b"hello"
    either_scene.assert_carries_data(call, syn_ack)


def test_first_write_rides_on_the_syn_u_and_the_rest_is_framed(scene):
    payload = random.Random(1).randbytes(3000)
    call, syn_u = write_first(scene, payload)
    scene.peer.syn_ack(syn_u, SynData())

    assert call.expect("upgraded").sent == Start(payload=3000)
    assert len(bytes(syn_u)) == 1500
    assert syn_u.syn_data.payload == payload[:ROOM]
    assert decode_frames(receive(scene, syn_u, 3000 - ROOM + 4)) == [Frame(payload[ROOM:])]


def test_first_write_goes_plain_to_a_legacy_server(scene):
    call, syn_u = write_first(scene, b"GET /", tail=True)
    scene.peer.syn_ack(syn_u)
    scene.peer.syn_ack(syn := scene.peer.expect("SYN"))

    assert call.expect("ordinary legacy").sent == Start(payload=5)
    assert receive(scene, syn, 5) == b"GET /"


def test_first_write_outlasts_a_full_socket(scene):
    payload = random.Random(2).randbytes(16384)
    sock = scene.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
    call, syn_u = write_first(scene, payload, sock)
    scene.peer.syn_ack(syn_u, SynData(), window=1000)
    stream = receive(scene, syn_u, len(payload) - ROOM + 4)

    assert call.expect("upgraded").sent == Start(payload=len(payload))
    assert syn_u.syn_data.payload + decode_frames(stream)[0].payload == payload


def test_first_write_is_delivered_after_the_caller_has_gone(scene):
    call, syn_u = write_first(scene, b"x" * (ROOM + 100))
    call.hang_up()
    call.socket.close()
    call.session.socket.close()
    syn = scene.expect_new("SYN")
    scene.peer.expect("SYN", sport=syn.sport)  # a second later, so the hang-up has been noticed
    scene.peer.syn_ack(syn_u, SynData())

    assert decode_frames(receive(scene, syn_u, 104)) == [Frame(b"x" * 100)]
    assert scene.peer.expect("FIN").sport == syn_u.sport


def test_syns_wait_only_so_long_for_a_write(scene):
    assert scene.dual(flags=AWAITS_PAYLOAD, tail=True)[1].syn_data == SynData(
        suffix=PADDING, tail=True)


def test_tail_layout_begins_each_direction_with_payload(either_scene):
    call, syn_u = write_first(either_scene, b"GET /", tail=True, suffix=option(200, b"ab"))
    either_scene.peer.syn_ack(syn_u, SynData(payload=b"HTTP", tail=True))

    assert syn_u.data == b"GET /" + b"\xc8\x04ab" + PADDING + bytes.fromhex(
        "00050036 76c80000 d96e85b3")
    reply = call.expect("upgraded")
    assert (reply.sent, reply.received) == (Start(5, 5, True), Start(4, 4, True))
    assert call.socket.recv(99) == b"HTTP"


def test_tail_layout_puts_the_first_frame_after_as_many_bare_octets(scene):
    payload = random.Random(3).randbytes(3000)
    call, syn_u = write_first(scene, payload, tail=True)
    scene.peer.syn_ack(syn_u, SynData(tail=True))

    assert call.expect("upgraded").sent == Start(payload=3000)
    stream = receive(scene, syn_u, 3000 - ROOM + 4)
    assert stream == payload[ROOM:2 * ROOM] + bytes(Frame(payload[2 * ROOM:]))


def test_port_query_does_not_hurry_the_syns(scene):
    call = scene.connect(flags=AWAITS_PAYLOAD, tail=True)
    call.want_port()
    call.write(b"GET /")
    port = call.reply().local[1]
    syn_u = scene.peer.expect("SYN-U", sport=port)
    scene.peer.syn_ack(syn_u)
    scene.peer.syn_ack(syn := scene.peer.expect("SYN", sport=port))

    assert syn_u.syn_data.payload == b"GET /"
    assert call.expect("ordinary legacy").local[1] == port
    assert receive(scene, syn, 5) == b"GET /"


def test_mode_switch_is_re_echoed_on_the_ack(either_scene):
    scene = either_scene
    call, reply, syn_u, syn_ack = scene.upgrade(SynData(suffix=SWITCH_CONFIRM), mode="handshake")

    assert syn_u.syn_data.suffix == pad(SWITCH_REQUEST + PADDING)
    assert (reply.sent.switch, reply.received.switch) == ("confirm", "confirm")
    echo = scene.peer.expect(where=lambda s: "A" in s.flags)
    assert (echo.ack, echo.data) == (syn_ack.end, bytes.fromhex("00000009 fe05494d 00010101"))
    assert scene.peer.expect("DATA").data == echo.data  # the kernel retransmits it


def test_unconfirmed_mode_switch_leaves_the_stream_framed(scene):
    call, reply, _, syn_ack = scene.upgrade(mode="handshake")

    assert (reply.sent.switch, reply.received.switch) == ("request", None)
    scene.assert_carries_data(call, syn_ack)


@pytest.mark.parametrize("tail", [False, True], ids=["head", "tail"])
def test_cookie_is_echoed_alone_until_it_is_acknowledged(either_scene, tail):
    scene = either_scene
    cookie = option(254, bytes(251), exid=EXID_ECHO_COOKIE) + COOKIE
    call, syn_u = write_first(scene, b"hello", tail=tail)
    ack = syn_u.seq + 1 if tail else syn_u.end - 5
    syn_ack = scene.peer.syn_ack(syn_u, SynData(suffix=option(200) + cookie, tail=tail), ack=ack)

    echo = scene.peer.expect(where=lambda s: "A" in s.flags)
    assert (echo.seq, echo.ack) == (ack % (1 << 32), syn_ack.end)
    assert echo.data == bytes(Frame(options=cookie))
    scene.peer.expect_none(where=lambda s: "A" in s.flags and s.data != echo.data, within=0.1)
    scene.peer.send(echo.reply())

    assert call.expect("upgraded").sent == Start(payload=5)
    assert scene.peer.expect("DATA", seq=echo.end).data == bytes(Frame(b"hello"))


def test_lost_echo_is_retransmitted(scene):
    call, syn_u, _ = scene.dual()
    scene.peer.syn_ack(syn_u, SynData(suffix=COOKIE))
    first, second = (scene.peer.expect(where=lambda s: "A" in s.flags) for _ in range(2))
    scene.peer.send(second.reply())

    assert (second.seq, second.data) == (first.seq, first.data)
    call.expect("upgraded")
    assert call.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0


def test_rejected_cookie_leaves_the_socket_to_the_kernel(scene):
    call, syn_u, _ = scene.dual()
    scene.peer.syn_ack(syn_u, SynData(suffix=COOKIE))
    scene.peer.send(scene.peer.expect("DATA").reply("R"))
    call.expect("declined cookie-rejected")

    listener = scene.server.listen(81)
    call.socket.connect((scene.address, 81))
    call.socket.sendall(b"plain")
    with listener.accept()[0] as accepted:
        assert accepted.recv(9) == b"plain"


def test_fast_open_cookie_is_inner_and_remembered(either_scene):
    scene = either_scene
    for known, given in (b"", b"12345678"), (b"12345678", b"abcd"), *[(b"abcd", None)] * 2:
        call, syn_u = write_first(scene, b"request", flags=FAST)
        scene.peer.syn_ack(syn_u, SynData(suffix=option(FAST_OPEN, given) if given else b""))
        call.expect("upgraded")

        assert split_options(syn_u.syn_data.suffix) == [(FAST_OPEN, known)]
        assert syn_u.syn_data.payload == b"request"
    assert not scene.peer.segments(lambda s: s.option(FAST_OPEN) is not None)


def test_fast_open_reply_that_beats_the_hand_off_is_not_lost(either_scene):
    scene = either_scene
    call, syn_u = write_first(scene, b"request", flags=FAST)
    with stopped(scene.client.daemon):
        syn_ack = scene.peer.syn_ack(syn_u, SynData())
        scene.peer.send(syn_ack.replace(flags="PA", seq=syn_ack.end, options=b"",
                                        data=bytes(Frame(b"reply"))))

    call.expect("upgraded")
    assert read_exactly(call.socket, 9) == bytes(Frame(b"reply"))

"""EchoCookie (§2.5): a server that keeps no state, and Fast Open (§2.3.1.1)."""

import socket
import time

import pytest

from control.caller import Start
from harness import Frame, SynData, option, wait_until
from harness.innerspace import FAST_OPEN, INSPACE_U, pad, split_options
from harness.peer import syn_options
from server.scene import (COOKIE_ROOM, PORT, SWITCH_CONFIRM, SWITCH_REQUEST, Scene, cookie_in,
                          echo_of, read_exactly)

ROOMY = SynData(suffix=COOKIE_ROOM)


@pytest.fixture
def pressed(scene):
    scene.configure("cookie-threshold = 0")
    return scene


def test_a_cookie_carries_the_clients_options_and_nothing_is_kept(net, family):
    scene = Scene(net, family)
    scene.configure("cookie-threshold = 0")
    listener = scene.listen(suffix=option(211, b"ours"))
    prefix, suffix = option(200, b"abc"), option(201, bytes(range(250))) * 5
    syn = scene.syn(SynData(prefix, suffix + COOKIE_ROOM, b"again"))
    syn_ack = scene.answer(syn)
    assert len(bytes(syn_ack)) <= len(bytes(syn))
    assert syn_ack.ack == syn.end - len(b"again")
    assert split_options(syn_ack.syn_data.suffix)[0] == (211, b"ours")
    assert scene.counter("half_open") == 0
    assert f":{syn.sport:04X}" not in scene.server.proc_net("tcp" if family == 4 else "tcp6")

    echo = scene.peer.send(echo_of(syn_ack))
    scene.peer.expect("ACK", ack=echo.end, seq=syn_ack.end)
    reply, sock = listener.accept()
    assert (reply.prefix, reply.suffix, reply.received) == (prefix, suffix, Start())
    scene.peer.send(echo.replace(seq=echo.end, data=b"next"))
    assert read_exactly(sock, len(echo.data) + 4) == echo.data + b"next"
    sock.send(b"back")
    assert scene.peer.expect("DATA").seq == syn_ack.end
    scene.peer.expect_none("RST")


def test_linux_as_the_client_can_echo(pressed):
    listener = pressed.listen()
    pressed.client.nft("table ip no_bare_ack { chain output { type filter hook output priority 0; "
                       "tcp flags == ack ip length 52 drop; }; }")
    client = pressed.kernel_connect(ROOMY)
    frame = bytes(Frame(b"hi", SynData.decode(client.recv(999)).suffix))
    client.send(frame)
    _, sock = listener.accept()
    assert read_exactly(sock, len(frame)) == frame
    pressed.client.nft("delete table ip no_bare_ack")
    for sender, receiver in [(client, sock), (sock, client)] * 16:
        sender.sendall(bytes(30000))
        assert read_exactly(receiver, 30000) == bytes(30000)


def test_a_cookie_is_never_retransmitted(pressed):
    pressed.listen()
    pressed.answer(pressed.syn(ROOMY))
    pressed.peer.expect_none(within=1.5)


def test_no_room_for_a_cookie_means_no_answer(pressed):
    pressed.listen()
    pressed.assert_unanswered(pressed.syn(), pressed.syn(SynData(suffix=option(200, bytes(200)))),
                              pressed.syn(b"", options=syn_options() + INSPACE_U))


def test_in_tail_layout_nothing_is_acknowledged_and_frames_begin_at_once(pressed):
    listener = pressed.listen()
    syn = pressed.syn(SynData(suffix=COOKIE_ROOM, payload=b"GET /", tail=True))
    syn_ack = pressed.answer(syn)
    assert (syn_ack.syn_data.tail, syn_ack.ack) == (True, syn.seq + 1)
    echo = pressed.peer.send(echo_of(syn_ack, b"GET /", jumbo=True))
    reply, sock = listener.accept()
    assert (reply.received, reply.sent) == (Start(), Start())
    assert sock.recv(999) == echo.data


def test_mode_switch_survives_the_cookie(pressed):
    listener = pressed.listen()
    syn_ack = pressed.answer(pressed.syn(SynData(suffix=SWITCH_REQUEST + COOKIE_ROOM)))
    assert SWITCH_CONFIRM in syn_ack.syn_data.suffix
    echo = Frame(b"", cookie_in(syn_ack) + SWITCH_CONFIRM)
    pressed.peer.send(syn_ack.reply("PA", data=bytes(echo)))
    reply, _ = listener.accept()
    assert (reply.received.switch, reply.sent.switch) == ("request", "confirm")


def test_an_altered_or_misplaced_cookie_opens_nothing(pressed):
    listener = pressed.listen()
    syn_ack = pressed.answer(pressed.syn(SynData(suffix=option(200, b"mine") + COOKIE_ROOM)))
    echo = echo_of(syn_ack)
    for at in range(8, 4 + len(cookie_in(syn_ack))):
        altered = bytearray(echo.data)
        altered[at] ^= 1
        pressed.peer.send(echo.replace(data=bytes(altered)))
    for change in {"sport": 5}, {"seq": echo.seq + 1}, {"ack": echo.ack + 1}:
        pressed.peer.send(echo.replace(**change))
    assert not listener.has_message()
    assert pressed.counter("cookies_rejected") > 20
    pressed.peer.send(echo)
    listener.accept()


def test_another_daemons_cookie_opens_nothing(pressed):
    listener = pressed.listen()
    echo = echo_of(pressed.answer(pressed.syn(ROOMY)))
    pressed.configure("")
    listener.queue = None
    assert listener.call() == "listening"
    pressed.peer.send(echo)
    wait_until(lambda: pressed.counter("cookies_rejected") == 1)
    assert not listener.has_message(0)


def test_a_repeated_echo_opens_one_connection(pressed):
    listener = pressed.listen()
    echo = pressed.peer.send(echo_of(pressed.answer(pressed.syn(ROOMY)), b"pay once"))
    pressed.peer.expect("ACK", ack=echo.end)
    _, sock = listener.accept()
    pressed.peer.send(echo)
    pressed.peer.expect("ACK", ack=echo.end)
    sock.close()
    pressed.peer.expect("RST")
    pressed.peer.send(echo)
    assert not listener.has_message()


def test_an_echo_waits_for_room_in_the_backlog(pressed):
    listener = pressed.listen(backlog=0)
    first, second = (echo_of(pressed.answer(pressed.syn(ROOMY))) for _ in range(2))
    pressed.peer.send(first)
    pressed.peer.expect("ACK", dport=first.sport)
    pressed.assert_unanswered(pressed.peer.send(second))
    listener.accept()
    pressed.peer.send(second)
    assert listener.accept()[0].peer[1] == second.sport


def test_unfinished_handshakes_beyond_the_backlog_get_cookies(scene):
    scene.listen(backlog=2)
    answers = [scene.answer(scene.syn(ROOMY)) for _ in range(5)]
    assert [bool(cookie_in(answer)) for answer in answers] == [False] * 3 + [True] * 2


def test_payload_that_resembles_an_echo_reaches_an_ordinary_connection(scene):
    listener = scene.listen()
    data = bytes(Frame(b"", option(254, bytes(20), exid=0xEEEE)))
    scene.client.connect(scene.address, PORT).send(data)
    with listener.socket.accept()[0] as sock:
        assert sock.recv(99) == data


@pytest.mark.slow
def test_a_cookie_expires(pressed):
    listener = pressed.listen()
    echo = echo_of(pressed.answer(pressed.syn(ROOMY)))
    time.sleep(33)
    pressed.peer.send(echo)
    wait_until(lambda: pressed.counter("cookies_rejected") == 1)
    assert not listener.has_message(0)


def listen_fast(scene, limit=8):
    listener = scene.listen((socket.IPPROTO_TCP, socket.TCP_FASTOPEN, limit))
    answer = scene.handshake(SynData(suffix=option(FAST_OPEN)))
    listener.accept()
    return listener, option(FAST_OPEN, dict(split_options(answer.syn_data.suffix))[FAST_OPEN])


def test_a_fast_open_cookie_gets_the_reply_out_before_the_final_ack(either_scene):
    scene = either_scene
    listener, cookie = listen_fast(scene)
    syn = scene.syn(SynData(suffix=cookie, payload=b"request"))
    _, sock = listener.accept()
    assert sock.recv(99) == b"request"
    sock.send(b"reply")
    syn_ack = scene.answer(syn)
    assert scene.peer.expect("DATA", data=b"reply").seq == syn_ack.end

    assert scene.answer(syn) == syn_ack, "it is retransmitted until it is acknowledged"
    scene.peer.send(syn_ack.reply("PA", data=b"more"))
    assert sock.recv(99) == b"more"
    assert not listener.has_message()


def test_without_a_valid_fast_open_cookie_the_payload_waits(scene):
    listener, cookie = listen_fast(scene)
    scene.client.configure("address add 198.18.1.77/24 dev eth0")
    wrong = scene.answer(scene.syn(SynData(suffix=option(FAST_OPEN, bytes(8)), payload=b"wait")))
    assert wrong.syn_data.suffix == pad(cookie)
    scene.answer(scene.syn(SynData(payload=b"x"), options=syn_options() + cookie))
    stolen = scene.syn(SynData(suffix=cookie, payload=b"x"), src="198.18.1.77")
    scene.peer.wait(kind="SYN/ACK-U", dport=stolen.sport)
    assert not listener.has_message()
    scene.peer.send(wrong.reply())
    assert listener.accept()[1].recv(99) == b"wait"


def test_fast_open_is_only_for_listeners_that_ask(scene):
    _, cookie = listen_fast(scene)
    listener = scene.listen(sock=scene.bound(port=81))
    assert scene.answer(scene.syn(SynData(suffix=cookie), port=81)).syn_data.suffix == b""
    assert not listener.has_message()


def test_fast_open_is_limited_by_unfinished_handshakes_only(scene):
    listener, cookie = listen_fast(scene, limit=1)
    data = SynData(suffix=cookie, payload=b"x")
    for _ in range(3):
        syn_ack = scene.answer(scene.syn(data))
        _, sock = listener.accept()
        scene.answer(scene.syn(data))
        assert not listener.has_message(0.1)
        scene.peer.send(syn_ack.reply("PA", data=b"y"))
        assert read_exactly(sock, 2) == b"xy"

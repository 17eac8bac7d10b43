"""What an upgraded listener answers, segment by segment."""

import socket

import pytest

from control.caller import KEEPS_FRAMES, Start
from harness import Frame, SynData, option, wait_until
from harness.innerspace import (INSPACE_O, INSPACE_U, MSS, SACK_OK, TIMESTAMPS, WINDOW_SCALE, pad)
from harness.peer import syn_options
from server.scene import (PORT, SWITCH_CONFIRM, SWITCH_REFUSE, SWITCH_REQUEST, read_exactly)

SMALLEST = bytes.fromhex("d96e85b3 00000002 76c80000")
TCPI_OPT_TIMESTAMPS, TCPI_OPT_SACK = 1, 2


def terms_of(sock):
    """(timestamps, SACK, the peer's window scale, our own)"""
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 24)
    options, scales = info[5:7]
    return (bool(options & TCPI_OPT_TIMESTAMPS), bool(options & TCPI_OPT_SACK), scales & 15,
            scales >> 4)


def first_segment_size(scene, sock, syn_ack):
    """A multiple of the MSS, as a veth does not split what the kernel batches."""
    sock.send(bytes(4000))
    return len(scene.peer.expect("DATA", seq=syn_ack.end).data)


def test_a_syn_u_is_answered_and_accepted_with_its_options_and_payload(either_scene):
    scene = either_scene
    listener = scene.listen(prefix=option(210, b"p"), suffix=option(211, b"suffix"))
    syn = scene.syn(bytes.fromhex("d96e85b3 0002000a 76c80004 c8046162 c9036301 6869"))
    syn_ack = scene.answer(syn)
    assert syn_ack.ack == syn.end
    assert syn_ack.data == bytes.fromhex("d96e85b3 0000000e 76c80004 d2037001 d308") + b"suffix"
    assert not listener.has_message()

    scene.peer.send(syn_ack.reply("PA", data=b"frames"))
    reply, sock = listener.accept()
    assert (reply.local, reply.peer) == ((scene.address, PORT), (syn.src, syn.sport))
    assert (reply.prefix.hex(), reply.suffix.hex()) == ("c8046162", "c9036301")
    assert (reply.received, reply.sent) == (Start(payload=2), Start())
    assert read_exactly(sock, 8) == b"hiframes"
    assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0

    sock.send(b"back")
    data = scene.peer.expect("DATA", data=b"back")
    assert data.seq == syn_ack.end
    elapsed = (int.from_bytes(data.option(TIMESTAMPS)[:4], "big")
               - int.from_bytes(syn_ack.option(TIMESTAMPS)[:4], "big")) % 2**32
    assert elapsed < 60_000


def test_linux_as_the_client_moves_bulk_data_both_ways(either_scene):
    listener = either_scene.listen()
    client = either_scene.kernel_connect()
    assert read_exactly(client, len(SMALLEST)) == SMALLEST
    _, sock = listener.accept()
    block = bytes(range(256)) * 128
    for sender, receiver in [(client, sock), (sock, client)] * 64:
        sender.sendall(block)
        assert read_exactly(receiver, len(block)) == block
    assert terms_of(sock)[:2] == (True, True)
    sizes = {end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) for end in (sock, client)}
    assert len(sizes) == 1


def test_ordinary_and_upgraded_connections_arrive_side_by_side(either_scene):
    listener = either_scene.listen()
    ordinary = either_scene.client.connect(either_scene.address, PORT)
    upgraded = either_scene.kernel_connect()
    assert listener.accept()[0].peer[1] == upgraded.getsockname()[1]
    with listener.socket.accept()[0] as sock:
        assert sock.getpeername()[1] == ordinary.getsockname()[1]


@pytest.mark.parametrize("mss", [0, 700])
@pytest.mark.parametrize("listening", [False, True], ids=["bound", "listening"])
def test_the_syn_ack_u_offers_what_the_kernel_would(either_scene, listening, mss):
    scene = either_scene
    sock = scene.bound((socket.IPPROTO_TCP, socket.TCP_MAXSEG, mss))
    if listening:
        sock.listen()
    scene.listen(sock=sock)
    ours, kernels = scene.answer(scene.syn()), scene.answer(scene.syn(b""), "SYN/ACK")
    for kind in MSS, SACK_OK, WINDOW_SCALE:
        assert ours.option(kind) == kernels.option(kind)
    assert ours.option(TIMESTAMPS)[4:] == kernels.option(TIMESTAMPS)[4:]


def test_nothing_is_offered_that_the_syn_u_did_not(scene):
    listener = scene.listen()
    syn = scene.peer.send(
        scene.syn(port=9).replace(dport=PORT, sport=50000, options=b"", flags="SEC"))
    syn_ack = scene.answer(syn)
    assert (syn_ack.flags, syn_ack.options) == ("SA", option(MSS, (1460).to_bytes(2, "big")))
    scene.peer.send(syn_ack.reply())
    _, sock = listener.accept()
    assert terms_of(sock) == (False, False, 0, 0)
    assert first_segment_size(scene, sock, syn_ack) % 536 == 0


@pytest.mark.parametrize("prefix, outer, suffix, winner", [
    (1, None, None, 1), (1, 2, None, 2), (1, 2, 3, 3), (None, 2, 3, 3),
])
def test_inner_and_outer_options_apply_in_order(scene, prefix, outer, suffix, winner):
    def options(n):
        return syn_options(mss=600 + n, scale=n, clock=None) if n else b""

    listener = scene.listen()
    syn_ack = scene.handshake(SynData(options(prefix), options(suffix)), options=options(outer))
    _, sock = listener.accept()
    assert terms_of(sock)[1:3] == (True, winner)
    assert first_segment_size(scene, sock, syn_ack) % (600 + winner) == 0


def test_inner_timestamps_are_ignored(scene):
    listener = scene.listen()
    syn_ack = scene.handshake(SynData(suffix=syn_options()), options=b"")
    assert syn_ack.option(TIMESTAMPS) is None
    assert not terms_of(listener.accept()[1])[0]


def test_the_listeners_own_inner_window_scale_is_the_one_it_uses(scene):
    listener = scene.listen(suffix=option(WINDOW_SCALE, b"\x03"))
    scene.handshake()
    assert terms_of(listener.accept()[1])[3] == 3


def test_near_misses_are_the_kernels(either_scene):
    scene = either_scene
    listener = scene.listen(backlog=64)
    misses = [bytes.fromhex(text) for text in (
        "d96e85b2 00000002 76c80000", "d96e85b3 00000001 76c80000", "d96e85b3 00000002 76c90000",
        "d96e85b3 00010002 76c80000", "d96e85b3 00000002 76c80000 00", "d96e85b3 00000002 76c800",
        "d96e85b3 00000006 76c80008 01010101", "00010002 76c80000 d96e85b3",
        "00000003 76c80000 d96e85b3", "01010101 00000006 76c80008 d96e85b3",
    )]
    syns = [scene.syn(data) for data in misses] + [scene.syn(b"", options=options) for options in (
        option(200, INSPACE_O), b"\0\0\0\0" + INSPACE_U, bytes.fromhex("fe05494f00"),
        bytes.fromhex("fd04494f"),
    )]
    for syn in syns:
        assert scene.answer(syn, "SYN/ACK").ack == syn.seq + 1
    scene.peer.expect_none(where=lambda segment: segment.kind != "SYN/ACK")
    assert not listener.has_message(0)


def test_the_unused_bits_are_ignored(scene):
    scene.listen()
    scene.answer(scene.syn(bytes.fromhex("d96e85b3 00000002 76c80003")))


def test_overrunning_options_and_bad_checksums_get_no_answer(either_scene):
    scene = either_scene
    scene.listen()
    scene.assert_unanswered(
        scene.syn(SynData(suffix=b"\xc8\x09ab")), scene.syn(SynData(prefix=b"\xc8\x01ab")),
        scene.syn(SynData(prefix=b"\xc8\x06ab", suffix=b"\x01" * 4, tail=True)),
        scene.syn(bad_checksum=True))
    scene.answer(scene.syn())


@pytest.mark.parametrize("before", [b"", syn_options(), b"\x01" * 35, b"\x01" * 36])
def test_a_syn_o_is_reset(either_scene, before):
    scene = either_scene
    scene.listen()
    syn = scene.syn(b"", options=before + INSPACE_O)
    reset = scene.answer(syn, "RST")
    assert (reset.flags, reset.ack) == ("RA", syn.seq + 1)
    scene.assert_unanswered(syn)


@pytest.mark.parametrize("payload", [b"", b"request", SMALLEST])
def test_an_alternative_syn_u_has_bare_payload(scene, payload):
    listener = scene.listen()
    syn_ack = scene.handshake(payload, options=syn_options() + INSPACE_U)
    assert (syn_ack.data, syn_ack.ack) == (SMALLEST, 1001 + len(payload))
    reply, sock = listener.accept()
    assert reply.received == Start(payload=len(payload))
    assert read_exactly(sock, len(payload)) == payload


def test_tail_layout_is_answered_in_kind(either_scene):
    listener = either_scene.listen(suffix=option(211, b"hi"))
    syn_ack = either_scene.handshake(SynData(option(200), option(201), b"GET /", tail=True))
    assert syn_ack.data == bytes.fromhex("d3046869 00000006 76c80000 d96e85b3")
    reply, sock = listener.accept()
    assert (reply.received, reply.sent) == (Start(5, 5, True), Start(0, 0, True))
    assert (reply.prefix, reply.suffix) == (pad(option(200)), pad(option(201)))
    assert sock.recv(99) == b"GET /"


@pytest.mark.parametrize("asked, settings, answer, received, sent", [
    (SWITCH_REQUEST, {}, SWITCH_CONFIRM, "request", "confirm"),
    (SWITCH_REQUEST, {"mode": "handshake"}, SWITCH_CONFIRM, "request", "confirm"),
    (SWITCH_REQUEST, {"flags": KEEPS_FRAMES}, SWITCH_REFUSE, "request", "refuse"),
    (b"", {"mode": "handshake"}, SWITCH_REQUEST, None, "request"),
    (b"", {"mode": "auto"}, b"", None, None),
])
def test_mode_switch_rides_on_the_handshake(scene, asked, settings, answer, received, sent):
    listener = scene.listen(**settings)
    assert scene.handshake(SynData(suffix=asked)).syn_data.suffix == pad(answer)
    reply, _ = listener.accept()
    assert (reply.received.switch, reply.sent.switch) == (received, sent)


def test_a_lost_syn_ack_u_is_sent_again_on_a_timer_and_on_request(scene):
    listener = scene.listen()
    syn = scene.syn()
    first = scene.answer(syn)
    assert scene.answer(syn) == first
    scene.peer.send(syn)
    assert scene.answer(syn) == first
    scene.peer.send(first.reply())
    listener.accept()
    assert not listener.has_message()


def test_only_the_right_acknowledgement_completes_it(scene):
    listener = scene.listen()
    syn_ack = scene.answer(scene.syn())
    for ack in syn_ack.seq + 1, syn_ack.end - 1, syn_ack.end + 1, syn_ack.end + 2**31:
        scene.peer.send(syn_ack.reply(ack=ack))
    assert not listener.has_message()
    scene.peer.send(syn_ack.reply())
    listener.accept()


def test_a_reset_ends_it_without_a_word(scene):
    listener = scene.listen()
    syn = scene.syn()
    scene.peer.send(scene.answer(syn).reply("R", options=b""))
    wait_until(lambda: scene.counter("accepts_failed") == 1)
    assert scene.counter("half_open") == 0
    scene.peer.expect_none(where=lambda segment: segment.kind in ("RST", "FIN"))
    assert not listener.has_message(0)


def test_a_new_syn_u_from_the_same_port_replaces_an_unfinished_one(scene):
    listener = scene.listen()
    first = scene.syn(SynData(payload=b"old"))
    scene.answer(first)
    second = scene.syn(SynData(payload=b"new"), sport=first.sport, seq=900_000)
    scene.peer.send(scene.peer.expect("SYN/ACK-U", ack=second.end).reply())
    assert listener.accept()[1].recv(9) == b"new"


def test_a_syn_u_does_not_disturb_an_open_connection(scene):
    listener = scene.listen()
    syn_ack = scene.handshake()
    _, sock = listener.accept()
    intruder = scene.syn(sport=syn_ack.dport, seq=900_000)
    scene.peer.expect_none("SYN/ACK-U", ack=intruder.end)
    scene.peer.send(syn_ack.reply("PA", data=b"still here"))
    assert sock.recv(99) == b"still here"


@pytest.mark.parametrize("seq, clock", [(900_000, 5000), (1, 0x9000_0000)])
def test_time_wait_gives_way_whatever_the_clients_clocks_say(scene, seq, clock):
    listener = scene.listen()
    syn_ack = scene.handshake()
    listener.accept()[1].close()
    scene.peer.send(scene.peer.expect("FIN").reply("FA"))
    scene.peer.expect("ACK", ack=syn_ack.ack + 1)
    syn = scene.syn(sport=syn_ack.dport, seq=seq, options=syn_options(clock=clock))
    again = scene.peer.expect("SYN/ACK-U", ack=syn.end)
    scene.peer.send(again.reply(options=b""))
    listener.accept()


def test_a_client_that_sends_and_closes_at_once_loses_nothing(scene):
    listener = scene.listen()
    syn_ack = scene.answer(scene.syn())
    scene.peer.send(syn_ack.reply("FPA", data=bytes(Frame(b"bye"))))
    assert read_exactly(listener.accept()[1], 99) == bytes(Frame(b"bye"))


def test_sequence_numbers_and_clocks_differ_from_port_to_port(scene):
    scene.listen(backlog=64)
    answers = [scene.answer(scene.syn()) for _ in range(32)]
    assert len({answer.seq >> 24 for answer in answers}) > 16
    assert len({answer.option(TIMESTAMPS)[0] for answer in answers}) > 16


def test_precedence_is_ignored_and_the_listeners_own_is_sent(either_scene):
    scene = either_scene
    listener = scene.listen(*[
        (socket.IPPROTO_IP, socket.IP_TOS, 0x48), (socket.IPPROTO_IP, socket.IP_TTL, 33),
    ] if scene.family == 4 else [
        (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0x48),
        (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 33),
    ])
    syn_ack = scene.answer(scene.syn(tos=0xE0))
    scene.peer.send(syn_ack.reply(tos=0x20))
    listener.accept()[1].send(b"x")
    reset = scene.answer(scene.syn(b"", options=INSPACE_O, tos=0xC0), "RST")
    for segment in syn_ack, scene.peer.expect("DATA", data=b"x"), reset:
        assert (segment.tos, segment.ttl) == (0x48, 33)


def test_options_that_exceed_the_path_are_never_fragmented(scene):
    scene.listen(suffix=option(200, bytes(250)) * 6)
    scene.assert_unanswered(scene.syn())
    assert scene.counter("half_open") == 0


@pytest.mark.slow
def test_an_unfinished_handshake_expires(scene):
    scene.listen()
    syn = scene.syn()
    scene.answer(syn)
    wait_until(lambda: scene.counter("half_open") == 0, timeout=60)
    assert len(scene.peer.segments(kind="SYN/ACK-U")) == 5
    assert f":{syn.sport:04X}" not in scene.server.proc_net("tcp")

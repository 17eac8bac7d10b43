"""The Dual Handshake (§2.1) on the wire. tests/unit/client has every order and loss."""

import itertools
import socket

import pytest
from client.scene import PADDING, PORT, status, whitelist
from control import caller
from harness import SynData, option, wait_until
from harness.innerspace import MSS, SACK_OK, TIMESTAMPS, WINDOW_SCALE


def test_two_syns_differ_in_port_and_data_alone(either_scene):
    _, syn_u, syn = either_scene.dual(prefix=bytes.fromhex("c8046162"),
                                      suffix=bytes.fromhex("c90363"))

    assert syn_u.data == bytes.fromhex("d96e85b3 0000003a 76c80004 c8046162 c9036301") + PADDING
    assert syn.data == b""
    assert syn_u.time <= syn.time
    assert (syn_u.src, syn_u.dst, syn_u.dport) == (syn.src, syn.dst, syn.dport)
    assert syn_u.sport != syn.sport
    for segment in syn_u, syn:
        assert segment.flags == "S"  # so no ECN
        assert segment.option(MSS) == {4: 1460, 6: 1440}[either_scene.family].to_bytes(2, "big")
        assert all(segment.option(kind) is not None for kind in (SACK_OK, TIMESTAMPS, WINDOW_SCALE))


def test_upgraded_answer_wins_at_once(either_scene):
    scene = either_scene
    call, syn_u, syn = scene.dual()
    answer = SynData(prefix=option(200, b"ab"), suffix=option(201, b"cd"))
    syn_ack = scene.peer.syn_ack(syn_u, answer)

    reply = call.expect("upgraded")
    assert (reply.prefix, reply.suffix) == (answer.prefix, answer.suffix)
    assert (reply.local, reply.peer) == ((syn_u.src, syn_u.sport), (scene.address, PORT))
    scene.expect_reset(syn, syn.end)
    scene.assert_carries_data(call, syn_ack)
    scene.assert_never_completed(syn)
    assert whitelist(scene.client) == {PORT: "upgraded"}


def test_ordinary_answer_waits_for_the_upgraded_one(scene):
    call, syn_u, syn = scene.dual(space=True)
    scene.peer.syn_ack(syn)
    syn_ack = scene.peer.syn_ack(syn_u, SynData())

    call.expect("upgraded")
    scene.expect_reset(syn, syn.end)
    scene.assert_carries_data(call, syn_ack)
    scene.assert_never_completed(syn)


def test_legacy_answer_is_reset_before_the_other_comes(either_scene):
    scene = either_scene
    call, syn_u, syn = scene.dual()
    scene.peer.syn_ack(syn_u)
    scene.expect_reset(syn_u, syn_u.seq + 1)
    syn_ack = scene.peer.syn_ack(syn)

    call.expect("ordinary legacy")
    scene.assert_carries_data(call, syn_ack)
    scene.assert_never_completed(syn_u)
    assert whitelist(scene.client) == {PORT: "legacy"}
    scene.connect().expect("declined known-legacy")


@pytest.mark.parametrize("space, syn_us", [(False, 1), (True, 3)], ids=["latency", "space"])
def test_lost_syn_u_is_given_up(scene, space, syn_us):
    call, syn_u, syn = scene.dual(space=space)
    syn_ack = scene.peer.syn_ack(syn)

    call.expect("ordinary blocked")
    scene.expect_reset(syn_u, syn_u.end)
    scene.assert_carries_data(call, syn_ack)
    assert [s.data for s in scene.peer.segments(kind="SYN-U")] == [syn_u.data] * syn_us


@pytest.mark.parametrize("space", [False, True], ids=["latency", "space"])
def test_silence_repeats_only_one_syn(scene, space):
    sock = scene.socket()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1500)
    scene.connect(sock, space=space).expect("failed timed-out ETIMEDOUT")

    kinds = [s.kind for s in scene.peer.segments(flags="S")]
    assert kinds == ["SYN-U", "SYN", "SYN-U" if space else "SYN"]
    assert whitelist(scene.client) == {}


def test_server_that_takes_syn_data_is_unsafe(scene):
    call, syn_u, syn = scene.dual()
    scene.peer.syn_ack(syn_u, ack=syn_u.end)
    scene.expect_reset(syn_u, syn_u.end)
    scene.peer.syn_ack(syn)

    call.expect("ordinary unsafe")
    scene.connect().expect("declined known-unsafe")


def test_reset_of_the_syn_u_alone_falls_back(scene):
    call, syn_u, syn = scene.dual()
    scene.peer.send(syn_u.reply("RA"))
    syn_ack = scene.peer.syn_ack(syn)

    call.expect("ordinary blocked")
    scene.assert_carries_data(call, syn_ack)


@pytest.mark.parametrize("codes, error", [
    ({4: (3, 0), 6: (1, 0)}, "unreachable ENETUNREACH"),
    ({4: (3, 1), 6: (1, 3)}, "unreachable EHOSTUNREACH"),
    ({4: (3, 3), 6: (1, 4)}, "refused ECONNREFUSED"),
], ids=["network", "host", "port"])
def test_icmp_error_fails_the_connect(either_scene, codes, error):
    call, *syns = either_scene.dual()
    for syn in syns:
        either_scene.peer.send_icmp(syn, *codes[either_scene.family])
    call.expect("failed " + error)


def test_packet_too_big_for_the_syn_u_falls_back(either_scene):
    scene = either_scene
    call, syn_u, syn = scene.dual(suffix=option(200, bytes(250)) * 5)
    scene.peer.send_icmp(syn_u, *{4: (3, 4), 6: (2, 0)}[scene.family], 1280)
    scene.peer.syn_ack(syn)

    call.expect("ordinary options-too-big")


def test_answer_counts_only_if_checksum_and_numbers_are_right(either_scene):
    scene = either_scene
    call, syn_u, _ = scene.dual()
    forged = SynData(suffix=option(200, b"forged"))
    scene.peer.syn_ack(syn_u, forged, bad_checksum=True)
    for ack in syn_u.seq, syn_u.seq + 1, syn_u.end - 1, syn_u.end + 1:
        scene.peer.syn_ack(syn_u, forged, ack=ack)
    scene.peer.syn_ack(syn_u, forged, options=option(TIMESTAMPS, bytes([1]) * 8))
    scene.peer.syn_ack(syn_u, SynData(suffix=bytes([200, 9, 0, 0])))
    scene.peer.send(syn_u.reply("RA", ack=syn_u.end + 1))
    scene.peer.send(syn_u.reply("R"))
    scene.peer.send_icmp(syn_u.replace(seq=syn_u.seq - 1), *{4: (3, 1), 6: (1, 3)}[scene.family])
    syn_ack = scene.peer.syn_ack(syn_u, SynData(), seq=9000)

    assert call.expect("upgraded").suffix == b""
    scene.assert_carries_data(call, syn_ack)


def test_sequence_numbers_are_spread(scene):
    syns = [syn for _ in range(16) for syn in scene.dual()[1:]]
    steps = [(b.seq - a.seq) % (1 << 32) for a, b in itertools.pairwise(syns)]

    assert len({step >> 24 for step in steps}) > 16


def test_options_fill_one_packet_and_no_more(either_scene):
    scene = either_scene
    room = 1500 - (20 if scene.family == 4 else 40) - 40 - 12 - len(PADDING)
    fitting = option(200, bytes(248)) * 5 + option(200, bytes(room - 1252))

    scene.connect(suffix=fitting + b"\x01").expect("failed options-too-big EMSGSIZE")
    assert scene.peer.segments() == []
    assert len(bytes(scene.upgrade(suffix=fitting)[2])) == 1500


def test_require_never_completes_an_ordinary_connection(scene):
    call, syn_u, syn = scene.dual(flags=caller.REQUIRES_UPGRADE)
    scene.peer.syn_ack(syn)
    scene.peer.syn_ack(syn_u)

    call.expect("failed legacy EPROTONOSUPPORT")
    scene.expect_reset(syn, syn.end)
    scene.assert_never_completed(syn)


@pytest.mark.parametrize("state", ["legacy", "blocked"])
def test_require_ignores_what_was_learned_but_not_a_pin(scene, state):
    scene.client.inspace("whitelist", "import", "-",
                         input=f"{scene.server.endpoint(PORT)} {state} learned\n")
    scene.connect().expect(f"declined known-{state}")
    scene.upgrade(flags=caller.REQUIRES_UPGRADE)
    assert whitelist(scene.client) == {PORT: "upgraded"}

    scene.pin(state)
    scene.connect(flags=caller.REQUIRES_UPGRADE).expect(f"failed known-{state} EPROTONOSUPPORT")


def test_port_query_commits_to_ordinary_but_still_teaches(scene):
    call, syn_u, syn = scene.dual()
    call.want_port(within_ms=10)
    assert call.reply().local == (syn.src, syn.sport)
    scene.peer.syn_ack(syn_u, SynData())
    scene.expect_reset(syn_u, syn_u.end)
    syn_ack = scene.peer.syn_ack(syn)

    call.expect("ordinary port-needed")
    scene.assert_carries_data(call, syn_ack)
    assert whitelist(scene.client) == {PORT: "upgraded"}


def test_whitelisted_server_gets_a_lone_syn_u(scene):
    scene.pin()
    call, _, _, syn_ack = scene.upgrade()

    scene.assert_carries_data(call, syn_ack)
    assert scene.peer.segments(kind="SYN") == []
    assert status(scene.client)["counters"]["lone_syn_us"] == 1


def test_fallback_from_a_lone_syn_u_keeps_the_promised_port(scene):
    scene.pin()
    call = scene.connect()
    syn_u = scene.peer.expect("SYN-U")
    call.want_port()
    assert call.reply().local[1] == syn_u.sport
    scene.peer.syn_ack(syn_u)
    syn_ack = scene.peer.syn_ack(scene.peer.expect("SYN", sport=syn_u.sport))

    call.expect("ordinary legacy")
    scene.assert_carries_data(call, syn_ack)
    assert whitelist(scene.client) == {PORT: "upgraded"}  # pins stay


def test_one_legacy_answer_corrects_the_whitelist(scene):
    scene.upgrade()
    scene.server.listen(PORT)
    scene.server.nft("delete table inet raw_peer")

    scene.connect().expect("ordinary legacy")
    assert whitelist(scene.client) == {PORT: "legacy"}


def test_three_silences_correct_the_whitelist(scene):
    scene.upgrade()
    scene.server.listen(PORT)
    scene.server.nft("delete table inet raw_peer")
    scene.server.nft("table inet path { chain input { type filter hook input priority 0; "
                     "tcp flags syn meta length > 60 drop; }; }")

    for state in "upgraded", "upgraded", "blocked":
        scene.connect().expect("ordinary blocked")
        assert whitelist(scene.client) == {PORT: state}


def test_hanging_up_resets_both_connections(scene):
    call, syn_u, syn = scene.dual()
    assert call.take_back()
    call.hang_up()

    scene.expect_reset(syn_u, syn_u.end)
    scene.expect_reset(syn, syn.end)
    wait_until(lambda: status(scene.client)["counters"]["calls"] == 0, "the call to end")


def test_socket_that_was_taken_back_is_not_touched(scene):
    call, syn_u, _ = scene.dual()
    assert call.take_back()
    scene.peer.syn_ack(syn_u, SynData())

    scene.expect_reset(syn_u, syn_u.end)
    scene.assert_never_completed(syn_u)
    assert call.socket.getsockname()[1] == 0

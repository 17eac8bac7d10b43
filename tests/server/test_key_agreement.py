"""The server's half of key agreement, against a client that shares no code with it."""

import socket
import struct

import pytest

from harness import Frame, SynData, noise, option, wait_until
from harness.innerspace import split_options
from server.keyed import GREETING, REQUIRE, TRUSTED, TRY, Visit, start_greeter
from server.scene import PORT, SWITCH_CONFIRM, SWITCH_REFUSE, SWITCH_REQUEST


def refusals(scene, count=1):
    return scene.server.log.wait("accept", outcome="failed", count=count)


def accepted(scene):
    return scene.server.log.events("accept", outcome="upgraded")


def trust(scene, name, client, *flags):
    scene.server.inspace("peers", "add", name, client.key, *flags)
    return client


@pytest.mark.parametrize("env", [TRY, REQUIRE], ids=["try", "require"])
@pytest.mark.parametrize("tail", [False, True], ids=["head", "tail"])
def test_three_packets_agree_on_keys(either_scene, env, tail):
    scene = either_scene
    start_greeter(scene.server, env | {"INSPACE_OPTIONS": "211:0ddba1"})
    visit = Visit(scene, noise.Client(user="ada"), prefix=option(200), suffix=option(201),
                  tail=tail)
    assert visit.port == PORT and visit.syn_ack.ack == visit.syn.end
    assert visit.client.peer_key == scene.server.inspace("key").text.strip()
    assert visit.syn_ack.syn_data.suffix.startswith(option(211, b"\x0d\xdb\xa1"))
    assert set(visit.client.peer_fields) == {noise.DIGEST, noise.PORT}

    visit.confirm(then=b"at once")
    visit.expect(GREETING + b"at once")
    [event] = accepted(scene)
    assert (event["encrypted"], event["key"], event["user"]) == (True, visit.client.key, "ada")
    assert [event["kind"] for event in scene.server.log.events("option")] == [200, 201]


def test_wants_end_follows_the_listeners_setting(scene):
    start_greeter(scene.server, REQUIRE | {"INSPACE_VERIFY_END": "1"})
    assert Visit(scene).client.peer_fields[noise.WANTS_END] == b""


def test_with_encryption_off_a_key_is_an_option_like_any_other(scene):
    start_greeter(scene.server, {})
    syn_ack = scene.handshake(noise.Client().offer())
    assert split_options(syn_ack.syn_data.suffix) == []
    scene.peer.expect("DATA", data=bytes(Frame(GREETING)))
    assert [event["kind"] for event in scene.server.log.events("option")] == [254]


@pytest.mark.parametrize("options", [[], [(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 4000)]],
                         ids=["plain", "SO_RCVLOWAT"])
def test_nothing_is_accepted_or_sent_before_the_last_octet_of_message_3(scene, options):
    start_greeter(scene.server, REQUIRE, *options)
    visit = Visit(scene)
    message = visit.client.confirm()
    visit.send(b"", "A")
    pieces = [visit.send(message[at:end]) for at, end in [(0, 1), (1, 5), (5, len(message) - 1)]]
    scene.peer.send(pieces[1])
    scene.peer.expect_none("DATA")
    assert not accepted(scene)
    visit.send(message[-1:])
    visit.expect(GREETING)


def test_a_late_message_3_finds_the_same_syn_ack_u_repeated(scene):
    start_greeter(scene.server, REQUIRE)
    visit = Visit(scene)
    scene.peer.send(visit.syn)
    for again in scene.answer(visit.syn), scene.answer(visit.syn):
        assert (again.seq, again.data) == (visit.syn_ack.seq, visit.syn_ack.data)
    scene.peer.send(visit.confirm())
    visit.expect(GREETING)
    assert len(accepted(scene)) == 1


def test_message_3_may_share_its_segment_with_a_record_and_a_fin(scene):
    start_greeter(scene.server, REQUIRE)
    visit = Visit(scene)
    visit.send(visit.client.confirm() + visit.client.sender.seal(b"bye"), "FPA")
    visit.expect(GREETING + b"bye")


def test_defer_accept_waits_for_a_record(scene):
    start_greeter(scene.server, REQUIRE, (socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 60))
    visit = Visit(scene)
    visit.confirm()
    scene.peer.expect_none("DATA")
    visit.send(visit.client.sender.seal(b"now"))
    visit.expect(GREETING + b"now")


def test_a_request_to_switch_off_is_refused(scene):
    start_greeter(scene.server, REQUIRE | {"INSPACE_MODE": "handshake"})
    visit = Visit(scene, suffix=SWITCH_REQUEST)
    assert visit.syn_ack.syn_data.suffix.startswith(SWITCH_REFUSE)
    visit.confirm()
    visit.expect(GREETING)
    assert SWITCH_REQUEST not in Visit(scene).syn_ack.syn_data.suffix


@pytest.mark.parametrize("env", [TRY, REQUIRE], ids=["try", "require"])
def test_a_key_goes_with_no_payload_fast_open_or_switch(scene, env):
    start_greeter(scene.server, env, (socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 8))
    key = noise.Client().offer().suffix
    for data in [SynData(suffix=key, payload=b"x"), SynData(suffix=option(34) + key),
                 SynData(suffix=SWITCH_CONFIRM + key), SynData(suffix=noise.key_options(b"\1ab"))]:
        scene.answer(scene.syn(data), "RST")
    assert {event["reason"] for event in refusals(scene, 4)} == {"bad-key-agreement"}


def test_an_unknown_suite_is_declined_or_refused_by_the_level(scene):
    offer = SynData(suffix=noise.key_options(b"\2" + bytes(32)))
    job = start_greeter(scene.server, TRY)
    assert split_options(scene.answer(scene.syn(offer)).syn_data.suffix) == []
    job.kill()
    wait_until(lambda: scene.counter("listeners") == 0)
    start_greeter(scene.server, REQUIRE)
    scene.answer(scene.syn(offer), "RST")


def test_no_altered_octet_of_message_3_is_accepted(scene):
    start_greeter(scene.server, REQUIRE)
    size = len(Visit(scene, noise.Client(user="ada")).client.confirm())
    for at in range(size):
        visit = Visit(scene, noise.Client(user="ada"))
        message = bytearray(visit.client.confirm())
        message[at] ^= 0x10
        visit.send(bytes(message), "FPA")  # for a length that has grown
        visit.expect_reset()
    assert not accepted(scene)
    assert "bad-key-agreement" in {event["reason"] for event in refusals(scene)}


def test_no_altered_octet_of_message_1_or_of_the_options_is_accepted(scene):
    start_greeter(scene.server, REQUIRE)
    lists = {"prefix": option(200, b"ab"), "suffix": option(201, b"cd")}
    original = noise.Client().offer(**lists)
    outcomes = set()
    for at in range(12, 12 + len(original.prefix + original.suffix)):
        client = noise.Client()
        data = bytearray(bytes(client.offer(**lists)))
        data[at] ^= 0x10
        syn = scene.syn(bytes(data))
        try:
            answer = scene.peer.expect(dport=syn.sport, timeout=0.3)
            if answer.kind == "RST":
                outcomes.add("reset")
                continue
            client.hear(answer.syn_data)
        except (TimeoutError, AssertionError):  # its options overrun their space
            continue
        except noise.Violation:
            outcomes.add("message 2 fails")
            continue
        scene.peer.send(answer.reply("PA", data=client.confirm()))
        scene.peer.expect("RST", dport=syn.sport)
        outcomes.add("message 3 fails")
    assert outcomes == {"reset", "message 2 fails", "message 3 fails"}
    assert not accepted(scene)


def test_a_stranger_is_reset_and_explained_with_the_command_that_lets_it_in(scene):
    start_greeter(scene.server, TRUSTED)
    static = bytes(range(32))
    visit = Visit(scene, noise.Client(static=static))
    visit.confirm(then=b"let me in")
    visit.expect_reset()

    [event] = refusals(scene)
    assert (event["reason"], event["key"]) == ("untrusted-peer", visit.client.key)
    for text in event["cause"], scene.server.daemon.error_text:
        assert "inspace peers add" in text and visit.client.key in text
    assert not accepted(scene) and scene.counter("accepts_failed") == 1

    visit = Visit(scene, trust(scene, "web", noise.Client(static=static)))
    visit.confirm()
    visit.expect(GREETING)
    assert accepted(scene)[0]["name"] == "web"


@pytest.mark.parametrize("name, user, flags, allowed", [
    ("web", "ada", [], True), ("web", "bob", [], False), ("web", None, [], False),
    ("db", "bob", [], True), ("mail", "ada", [], False),
    ("db", None, ["--from", "192.0.2.0/24"], False),
])
def test_peers_users_and_addresses_narrow_who_is_trusted(scene, name, user, flags, allowed):
    start_greeter(scene.server, {"INSPACE_PEERS": "ada@web,db"})
    visit = Visit(scene, trust(scene, name, noise.Client(user=user), *flags))
    visit.confirm()
    if allowed:
        visit.expect(GREETING)
    else:
        visit.expect_reset()
        assert refusals(scene)[0]["reason"] == "untrusted-peer"


def test_refusals_take_no_room_in_the_backlog_and_few_lines_in_the_logs(scene):
    part = struct.pack("BBHHH", 2, 0, 0, 0, 0)
    listener = scene.listen(backlog=1, encryption=part)
    for _ in range(200):
        scene.answer(scene.syn(), "RST")
    assert len(scene.server.daemon.error_text.splitlines()) < 20

    visit = Visit(scene)
    visit.confirm()
    kinds = iter(lambda: listener.next()[0].kind, "encrypted")
    assert list(kinds) == ["refused"] * 64


@pytest.mark.root
@pytest.mark.unsanitized
def test_the_daemon_forgets_the_keys_that_it_has_delivered(scene):
    start_greeter(scene.server, REQUIRE)
    visit = Visit(scene)
    visit.confirm()
    visit.expect(GREETING)
    pid = scene.server.daemon.pid
    with open(f"/proc/{pid}/maps") as maps, open(f"/proc/{pid}/mem", "rb", 0) as file:
        memory = b""
        for start, end in (line.split()[0].split("-") for line in maps if " rw" in line):
            file.seek(int(start, 16))
            memory += file.read(int(end, 16) - int(start, 16))
    assert str(scene.server.socket_path).encode() in memory
    assert visit.client.sender.key not in memory and visit.client.receiver.key not in memory

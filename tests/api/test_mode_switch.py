"""ModeSwitch (A.1), with the octets of docs/wire.md."""
import pytest

from api.kit import (AFTER_HANDSHAKE, AUTO, FRAMED, KEEP_FRAMED, MODE, OFF, RECEIVES_FRAMES, SEND,
                     SENDS_FRAMES, connection, framing, inject, put, say)
from compat.scenarios.kit import attempt, noise, read_to_end, settle
from harness import Frame, option

REQUEST, CONFIRM, REFUSE = (bytes.fromhex(f"fe05494d{flags:02x}") for flags in (1, 0, 2))


def stream(*units):
    return b"".join(map(bytes, units))


@pytest.mark.parametrize("asker", [0, 1], ids=["client", "server"])
def test_either_end_asks_and_both_directions_go_bare(upgraded, wire, host, asker):
    @upgraded
    def steps():
        ends = connection()
        a, b = ends[asker], ends[1 - asker]
        put(a, MODE, OFF)
        say(a, b, b"ask")
        say(a, b, b"still framed")
        assert framing(a, b) == [FRAMED, FRAMED]
        say(b, a, b"yes")
        assert framing(a, b) == [SENDS_FRAMES, RECEIVES_FRAMES]
        say(a, b, b"echo")
        assert framing(a, b) == [0, 0]
        assert attempt(put, a, SEND, option(200)) == "ENOTSUP"
        say(a, b, b"bare")
        say(b, a, b"too")
        inject(a, b, b"round the library")
        assert b.recv(100) == b"round the library"

    streams = wire()[2:]
    assert streams[asker] == stream(Frame(b"ask", REQUEST), Frame(b"still framed"),
                                    Frame(b"echo", CONFIRM), b"bareround the library")
    assert streams[1 - asker] == stream(Frame(b"yes", CONFIRM), b"too")
    assert len(host.log.events("switch")) == 4


def test_crossing_requests_are_each_confirmed_once(upgraded, wire):
    @upgraded
    def steps():
        ends = connection()
        for end in ends:
            put(end, MODE, OFF)
        for word in b"ask", b"yes", b"bare":
            assert [end.send(word) for end in ends] == [len(word)] * 2
            assert [end.recv(100) for end in ends] == [word] * 2
        assert framing(*ends) == [0, 0]

    assert wire()[2:] == (stream(Frame(b"ask", REQUEST), Frame(b"yes", CONFIRM), b"bare"),) * 2


def test_a_request_is_refused(upgraded, wire):
    @upgraded
    def steps():
        a, b = connection(server={KEEP_FRAMED: 1})
        put(a, MODE, OFF)
        for _ in range(2):
            say(a, b, b"ask")
            say(b, a, b"no")
        assert framing(a, b) == [FRAMED, FRAMED]

    assert wire()[2:] == (stream(Frame(b"ask", REQUEST), Frame(b"ask")),
                          stream(Frame(b"no", REFUSE), Frame(b"no")))


def test_a_request_without_payload_is_answered_ahead_of_the_next_payload(upgraded, wire):
    @upgraded
    def steps():
        a, b = connection()
        inject(a, b, bytes.fromhex("00000009 fe05494d 01010101"))
        b.setblocking(False)
        assert attempt(b.recv, 1) == "EAGAIN"
        b.send(b"yes")
        b.send(b"bare")
        b.close()
        assert read_to_end(a) == b"yesbare"

    assert wire()[3] == stream(Frame(b"yes", CONFIRM), b"bare")


def test_one_read_spans_the_switch(upgraded):
    @upgraded
    def steps():
        a, b = connection()
        put(a, MODE, OFF)
        say(a, b, b"ask")
        for word in b"yes", b"\0\0\0\0", b"\0\1\0\1x":
            b.send(word)
        settle(b, a)
        assert a.recv(100) == b"yes\0\0\0\0\0\1\0\1x"


def test_handshake_mode_switches_within_the_handshake(upgraded, wire):
    def steps():
        a, b = connection(server={MODE: 0})
        say(a, b, b"up")
        say(b, a, b"down")
        assert framing(a, b) == [0, 0]

    upgraded(steps, env={"INSPACE_MODE": "handshake"})
    syn, syn_ack, up, down = wire()
    assert REQUEST in syn.syn_data.suffix and CONFIRM in syn_ack.syn_data.suffix
    assert (up, down) == (stream(Frame(b"", CONFIRM), b"up"), b"down")


@pytest.mark.parametrize("choices, after", [
    (({}, {MODE: AFTER_HANDSHAKE}), 0),
    (({MODE: AFTER_HANDSHAKE}, {MODE: AFTER_HANDSHAKE}), 0),
    (({MODE: AFTER_HANDSHAKE}, {KEEP_FRAMED: 1}), FRAMED),
    (({KEEP_FRAMED: 1}, {MODE: AFTER_HANDSHAKE}), FRAMED),
], ids=["server", "both", "server-refuses", "client-refuses"])
def test_handshake_mode_at_either_end(upgraded, choices, after):
    @upgraded
    def steps():
        a, b = connection(*choices)
        for _ in range(2):
            say(a, b, b"up")
            say(b, a, b"down")
        assert framing(a, b) == [after, after]


def test_a_client_that_only_listens_can_close_cleanly_in_handshake_mode(upgraded):
    @upgraded
    def steps():
        a, b = connection({MODE: AFTER_HANDSHAKE})
        b.sendall(noise(50_000))
        b.close()
        assert read_to_end(a) == noise(50_000)


def test_auto_mode_switches_after_a_mebibyte_with_no_option(upgraded):
    def steps():
        a, b = connection(server={MODE: 0})
        assert a.getsockopt(0x4953, MODE) == AUTO

        def exchange(kibibytes):
            for _ in range(kibibytes // 2):
                say(a, b, bytes(1024))
                say(b, a, bytes(1024))
            return framing(a, b)

        assert exchange(1000) == [FRAMED, FRAMED]
        put(b, SEND, option(200))
        assert exchange(1000) == [FRAMED, FRAMED]
        assert exchange(40) == [0, 0]

    upgraded(steps, env={"INSPACE_MODE": "auto"})

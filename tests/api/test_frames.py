"""Frames as they are on the wire: sizes (§2.4, A.3), the tail layout (A.4) and faults."""
import select
import socket

import pytest

from api.kit import (LAYOUT, PEER_SUFFIX, RECEIVE, SEND, SUFFIX, TAIL, chosen, connection, get,
                     inject, put, say, send_with, take_options)
from compat.scenarios.kit import (PATIENCE, Background, attempt, await_event, listener, noise,
                                  polled, read_exactly, read_to_end, tcp)
from harness import Frame, decode_frames, option


def test_a_write_over_65511_octets_is_one_jumbo_frame(upgraded, wire):
    sizes = [2, 65511, 65512, 300_000]

    @upgraded
    def steps():
        a, b = connection()
        Background(lambda: ([a.send(noise(size)) for size in sizes], a.close()))
        assert read_to_end(b) == b"".join(map(noise, sizes))

    assert decode_frames(wire()[2]) == [Frame(noise(size), jumbo=size > 65511) for size in sizes]


@pytest.mark.parametrize("size", [1, 1000, 1 << 20])
def test_every_kind_of_frame_is_received(upgraded, size):
    """With an SPS of 0xFFFF, and jumbo headers that need not have been."""
    frames = [Frame(b"hi", jumbo=True), Frame(noise(0xFFFF)), Frame(b"", option(200), True),
              Frame(noise(70_000), option(201), True), Frame(noise(0xFFE8)), Frame(b"a"),
              Frame(b"", jumbo=True), Frame(b"end", option(202, bytes(250)) * 260, True)]
    octets, payload = b"".join(map(bytes, frames)), b"".join(frame.payload for frame in frames)

    @upgraded
    def steps():
        a, b = connection()
        Background(lambda: (inject(a, None, octets), a.close()))
        assert read_to_end(b, size) == payload


@pytest.mark.parametrize("octets, cause", [
    ("0002 0000 6e6f", "bad-length"), ("0002 0003 6e6f", "bad-length"),
    ("0002 0005 c805 0101 6e6f", "options-overrun"),
    ("0002 0005 c801 0101 6e6f", "options-overrun"),
    ("0001 0002 0000 0002", "options-too-long"),
])
def test_a_fault_resets_the_connection_after_the_payload_before_it(upgraded, host, octets, cause):
    """§2.4"""
    @upgraded
    def steps():
        for flags in 0, socket.MSG_WAITALL, socket.MSG_DONTWAIT:
            a, b = connection()
            inject(a, b, bytes(Frame(b"before")) + bytes.fromhex(octets) + bytes(Frame(b"after")))
            assert b.recv(100, flags) == b"before"
            assert polled(b, select.POLLIN, PATIENCE)
            assert attempt(b.recv, 100, flags) == "ECONNRESET"
            assert attempt(a.recv, 100) == "ECONNRESET"

    assert [line["cause"] for line in host.log.events("fault")] == [cause] * 3


@pytest.mark.parametrize("octets, payload, end", [
    ("00", b"", "ECONNRESET"), ("0002 0005 01", b"", "ECONNRESET"),
    ("0000 0002 00", b"", "ECONNRESET"), ("0009 0001", b"", b""), ("0009 0001 21", b"!", b""),
])
def test_a_fin_is_clean_only_outside_a_head(upgraded, octets, payload, end):
    @upgraded
    def steps():
        a, b = connection()
        inject(a, b, bytes(Frame(b"hi")) + bytes.fromhex(octets))
        a.shutdown(socket.SHUT_WR)
        await_event(b, select.POLLRDHUP)
        assert [b.recv(100), attempt(b.recv, 100)] == [b"hi" + payload, end]


def test_the_tail_layout_puts_the_first_write_ahead_of_the_header(upgraded, wire):
    @upgraded
    def steps():
        a, b = connection({LAYOUT: TAIL, SUFFIX: option(200)}, {RECEIVE: 1}, first=b"GET /")
        assert b.recv(100) == b"GET /" and get(b, PEER_SUFFIX, 9) == option(200)
        assert attempt(put, a, SEND, option(201)) == "EBUSY"
        say(a, b, b"bare!framed")
        assert send_with(a, option(201), b"x") == 1 and b.recv(1) == b"x"
        assert take_options(b) == [(16, 201, b"")]
        say(b, a, b"reply")

    syn, syn_ack, up, down = wire()
    assert syn.data.startswith(b"GET /") and syn.data.endswith(bytes.fromhex("d96e85b3"))
    assert syn.syn_data.tail and syn_ack.syn_data.tail
    assert up == b"bare!" + bytes(Frame(b"framed")) + bytes(Frame(b"x", option(201)))
    assert down == bytes(Frame(b"reply"))


def test_in_the_tail_layout_the_first_frame_s_options_apply_before_the_bare_octets(upgraded):
    @upgraded
    def steps():
        a, b = connection({LAYOUT: TAIL}, {RECEIVE: 1}, first=b"abc")
        await_event(a, select.POLLOUT)
        assert b.recv(3) == b"abc"
        say(b, a, b"open")
        inject(a, b, b"def" + bytes(Frame(b"g", option(200))) + bytes(Frame(b"h", option(201))))
        assert b.recv(100) == b"defgh"
        assert take_options(b) == [(3, 200, b""), (7, 201, b"")]


def test_a_tail_layout_client_can_send_much_or_listen_first(upgraded):
    @upgraded
    def steps():
        server = listener()
        client = tcp(options=chosen({LAYOUT: TAIL}))
        client.connect(server.getsockname())
        Background(client.sendall, noise(500_000))
        assert read_exactly(server.accept()[0], 500_000) == noise(500_000)

        client = tcp(options=chosen({LAYOUT: TAIL}))
        client.connect(server.getsockname())
        greeting = Background(lambda: (peer := server.accept()[0], peer.send(b"220 ready")))
        assert client.recv(100) == b"220 ready"
        say(client, greeting.result()[0], b"HELO")

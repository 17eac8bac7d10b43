"""Options at exact points in the stream."""
import os
import random
import select
import socket

from api.kit import (NEXT, OPTION_SIZE, POLL_OPTION, RECEIVE, SEND, SOL_INSPACE, connection,
                     decode_option, put, say, send_with, take_options)
from compat.scenarios.kit import (MOMENT, PATIENCE, Background, attempt, fill, noise, read_exactly,
                                  settle, tiny_pair)
from harness import Frame, decode_frames, option


def events(sock, wanted, timeout=0):
    poller = select.poll()
    poller.register(sock, wanted)
    return sum(found for _, found in poller.poll(timeout * 1000))


def test_options_arrive_in_order_with_their_offsets(upgraded, wire, host):
    @upgraded
    def steps():
        a, b = connection(server={RECEIVE: 1})
        put(a, SEND, option(200, b"first"))
        a.send(b"abc")
        assert send_with(a, option(201) + option(254, b'a"\\', 0x1A2B), b"de") == 2
        assert send_with(a, option(202, b"\0")) == 0
        settle(a, b)
        assert take_options(b) == [(0, 200, b"first")]
        assert b.recv(100) == b"abcde"
        assert take_options(b) == [(3, 201, b""), (3, 254, b'\x1a\x2ba"\\'), (5, 202, b"\0")]

    assert decode_frames(wire()[2]) == [
        Frame(b"", b"\xc8\7first\1"), Frame(b"abc"),
        Frame(b"de", b'\xc9\2\xfe\7\x1a\x2ba"\\\1\1\1'), Frame(b"", b"\xca\3\0\1")]
    assert [(line["offset"], line["kind"], line.get("exid"), line["data"], line.get("text"))
            for line in host.log.events("option", place="stream")] == [
        (0, 200, None, "6669727374", "first"), (3, 201, None, "", None),
        (3, 254, "1a2b", "61225c", 'a"\\'), (5, 202, None, "00", None)]


def test_options_come_as_control_messages(upgraded):
    @upgraded
    def steps():
        a, b = connection(client={RECEIVE: 1})
        send_with(b, option(200) + option(201) + option(202), b"hi")
        settle(b, a)
        payload, messages, flags, _ = a.recvmsg(100, 2 * socket.CMSG_SPACE(OPTION_SIZE))
        assert (payload, flags) == (b"hi", 0)
        assert [(*message[:2], decode_option(message[2])) for message in messages] == [
            (SOL_INSPACE, NEXT, (0, kind, b"")) for kind in (200, 201)]
        assert take_options(a) == [(0, 202, b"")]


def test_a_program_that_did_not_ask_sees_only_payload(upgraded):
    @upgraded
    def steps():
        a, b = connection()
        sending = Background(lambda: [send_with(a, option(200, bytes(250)) * 200, b"x")
                                      for _ in range(50)])
        assert b.recvmsg(50, 1000, socket.MSG_WAITALL)[:2] == (b"x" * 50, [])
        assert sending.result() == [1] * 50


def test_poll_waits_for_an_option(upgraded):
    @upgraded
    def steps():
        a, b = connection(server={RECEIVE: 1})
        assert events(b, POLL_OPTION | select.POLLIN, MOMENT) == 0
        waiting = Background(events, b, POLL_OPTION | select.POLLIN, PATIENCE).asleep()
        put(a, SEND, option(200))
        assert waiting.result() == POLL_OPTION
        assert take_options(b) == [(0, 200, b"")] and events(b, POLL_OPTION) == 0

        a.send(b"ahead")
        put(a, SEND, option(201))
        settle(a, b)
        assert events(b, POLL_OPTION, MOMENT) == 0
        waiting = Background(events, b, POLL_OPTION, PATIENCE).asleep()
        assert b.recv(5) == b"ahead" and waiting.result() == POLL_OPTION


def test_an_unfinished_frame_makes_sending_options_busy(upgraded):
    @upgraded
    def steps():
        a, b = tiny_pair()
        put(b, RECEIVE, 1)
        data = noise(300_000)
        count = len(fill(a, data))
        assert attempt(put, a, SEND, option(200)) == "EBUSY"
        assert attempt(send_with, a, option(200), b"x") == "EBUSY"
        reading = Background(read_exactly, b, len(data) + 1)
        a.sendall(data[count:])
        assert send_with(a, option(201), b"!") == 1
        assert reading.result() == data + b"!"
        assert take_options(b) == [(len(data), 201, b"")]


def test_long_options_that_outlast_a_call_are_still_sent(upgraded):
    """The kernel takes only part of the head, and the program then only waits."""
    @upgraded
    def steps():
        a, b = tiny_pair(blocking=False)
        put(b, RECEIVE, 1)
        put(a, SEND, option(200, bytes(250)) * 250)
        taken = []
        while len(taken) < 250:
            assert events(b, POLL_OPTION, PATIENCE)
            taken += take_options(b)
        assert taken == [(0, 200, bytes(250))] * 250


def test_a_full_queue_holds_up_reads_and_loses_nothing(upgraded):
    @upgraded
    def steps():
        a, b = connection(server={RECEIVE: 1})
        sent = [(0, 200, n.to_bytes(200, "big")) for n in range(3000)]
        Background(lambda: ([put(a, SEND, option(*item[1:])) for item in sent], a.send(b"end")))
        taken, refusals = [], 0
        while (result := attempt(b.recv, 10)) == "ENOBUFS":
            taken += take_options(b)
            refusals += 1
        assert result == b"end" and refusals > 0
        assert taken + take_options(b) == sent


def test_a_seeded_mix_keeps_every_option_in_its_place(upgraded):
    @upgraded
    def steps():
        rng = random.Random(5)
        units = [(rng.randbytes(rng.choice([0, 1, 253])),
                  rng.randbytes(rng.choice([0, 1, 50, 3000, 70_000]))) for _ in range(300)]
        a, b = connection(server={RECEIVE: 1})
        Background(lambda: ([send_with(a, option(200, data), payload) for data, payload in units],
                            a.close()))
        received, taken = bytearray(), []
        while piece := b.recv(rng.choice([1, 7, 5000, 100_000])):
            received += piece
            taken += take_options(b)
        assert received == b"".join(payload for _, payload in units)
        assert taken + take_options(b) == [
            (sum(len(payload) for _, payload in units[:n]), 200, data)
            for n, (data, _) in enumerate(units)]


def test_a_forked_child_shares_the_queue(upgraded):
    @upgraded
    def steps():
        a, b = connection(server={RECEIVE: 1})
        if os.fork() == 0:
            send_with(a, option(200), b"x")
            os._exit(b.recv(1) != b"x")
        assert os.wait()[1] == 0
        assert take_options(b) == [(0, 200, b"")]
        say(a, b, b"on")

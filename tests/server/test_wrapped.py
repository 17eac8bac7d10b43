"""Listeners of real programs under the library, met by scripted and by real clients."""

import itertools
import os
import random
import select
import socket
import struct

import pytest

from harness import (Frame, SynData, assert_ordinary, assert_upgraded, decode_frames, hear, option,
                     tell, wait_until)
from harness.innerspace import INSPACE_U, MSS, SACK, SACK_OK, TIMESTAMPS, WINDOW_SCALE
from harness.peer import syn_options
from server.programs import exchange, listen, start_echoes
from server.scene import COOKIE_ROOM, PORT, Scene, cookie_in, echo_of, read_exactly

FAST_OPEN_QUEUE = (socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 8)
MESSAGES = [b"hello", random.Random(1).randbytes(40_000), b"bye"]
REQUIRED = {"INSPACE_REQUIRE": "1"}


def stream_from(scene, syn_ack, size):
    wait_until(lambda: len(scene.peer.stream(syn_ack)) >= size, "the server's reply")
    return scene.peer.stream(syn_ack)


def accept_in_workers(count, waits):
    """Each worker greets one connection with its number, and holds it until the client closes."""
    listener = listen()
    listener.setblocking(waits == "accept")
    for number in range(count):
        if os.fork() == 0:
            break
    else:
        tell()
        return hear(None)

    poller = select.epoll() if waits == "epoll" else select.poll()
    poller.register(listener, select.POLLIN)
    while True:
        if waits != "accept":
            poller.poll()
        try:
            sock, _ = listener.accept()
        except BlockingIOError:
            continue
        with sock:
            sock.sendall(bytes([number]))
            sock.recv(1)


def meet_workers(address, count):
    socks = [socket.create_connection((address, PORT)) for _ in range(count)]
    return sorted(sock.recv(1)[0] for sock in socks)


@pytest.mark.parametrize("waits", ["accept", "poll", "epoll"])
def test_each_forked_worker_accepts_both_kinds(net, waits):
    client, server = net.pair()
    server.spawn(accept_in_workers, 3, waits, wrapped=True).hear()
    for family in 4, 6:
        for how in {"wrapped": True, "env": REQUIRED}, {}:
            assert client.call(meet_workers, server.ip(family), 3, **how) == [0, 1, 2]

    for outcome in "upgraded", "ordinary":
        accepted = server.log.events("accept", outcome=outcome)
        assert (len(accepted), len({event["pid"] for event in accepted})) == (6, 3)


def test_the_backlog_is_the_one_that_the_program_last_gave(scene):
    def serve():
        listener = listen(backlog=1)
        tell()
        listener.listen(hear())
        tell()
        return [listener.accept()[1][1] for _ in range(hear())]

    def fill(total):
        while len(ports) < total:
            ports.append(scene.handshake().dport)
        wait_until(lambda: scene.counter("accepts_upgraded") == total)
        scene.assert_unanswered(scene.syn())

    job, ports = scene.server.spawn(serve, wrapped=True), []
    job.hear()
    fill(2)
    job.tell(4)
    job.hear()
    fill(5)
    job.tell(5)
    assert job.result() == ports


def test_a_class_of_service_that_is_set_late_reaches_the_syn_ack_u(either_scene):
    scene = either_scene
    start_echoes(scene.server, (socket.IPPROTO_IP, socket.IP_TOS, 0x48),
                 (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0x68))
    syn_ack = scene.answer(scene.syn(tos=0xE0))
    scene.peer.send(syn_ack.reply("PA", data=bytes(Frame(b"hi")), tos=0x20))
    reply = scene.peer.expect("DATA", data=bytes(Frame(b"hi")))
    assert syn_ack.tos == reply.tos == {4: 0x48, 6: 0x68}[scene.family]


@pytest.mark.parametrize("cookie", [False, True], ids=["state", "cookie"])
def test_inner_terms_bind_the_programs_connection(net, cookie):
    scene = Scene(net)
    scene.configure("cookie-threshold = 0" if cookie else "")
    scene.server.run(["ethtool", "--offload", "eth0", "tx", "off"])
    start_echoes(scene.server)
    inner = option(MSS, (300).to_bytes(2, "big")) + option(WINDOW_SCALE, b"\4") + option(SACK_OK)
    syn = scene.syn(SynData(suffix=inner + COOKIE_ROOM),
                    options=syn_options(sack=False, clock=None))
    syn_ack = scene.answer(syn)
    frame = bytes(Frame(bytes(1300), cookie_in(syn_ack)))
    data = scene.peer.send(syn_ack.reply("PA", data=frame, window=900 >> 4))

    assert len(stream_from(scene, syn_ack, 600)) <= 900
    assert max(len(segment.data) for segment in scene.peer.segments(sport=PORT)) == 300
    scene.peer.send(data.replace(seq=data.end + 10, data=b"early"))
    assert scene.peer.expect(where=lambda segment: segment.option(SACK)).ack == data.end


def test_options_that_must_be_outer_are_ignored_when_they_arrive_inside(scene):
    start_echoes(scene.server)
    forbidden = b"".join([
        option(TIMESTAMPS, bytes(8)), option(SACK, bytes(8)), option(19, bytes(16)),
        option(29, bytes(14)), option(30, b"\x20\x01" + bytes(4)),
    ])
    syn_ack = scene.answer(scene.syn(SynData(forbidden + option(200), forbidden + option(201))))
    scene.peer.send(syn_ack.reply("PA", data=bytes(Frame(b"hi", forbidden + option(202)))))
    assert stream_from(scene, syn_ack, 6) == bytes(Frame(b"hi"))
    assert [(event["place"], event["kind"]) for event in scene.server.log.events("option")] == [
        ("prefix", 200), ("suffix", 201), ("stream", 202)]


def test_a_listener_that_is_given_an_outer_option_to_send_stays_legacy(scene):
    job = start_echoes(scene.server, env={"INSPACE_OPTIONS": "8:0000000100000000"})
    scene.answer(scene.syn(), "SYN/ACK")
    assert scene.server.log.events("listen")[0]["reason"] == "bad-setting"
    assert "INSPACE_OPTIONS" in job.error_text


def read_everything():
    listener = listen()
    tell()
    return listener.accept()[0].makefile("rb").read()


@pytest.mark.parametrize("opening, outer, stream", [
    (SynData(option(200), option(201), b"one "), b"", bytes(Frame(b"two ")) + bytes(Frame(b"3"))),
    (SynData(payload=b"one ", tail=True), b"", b"two " + bytes(Frame(b"3", option(200)))),
    (SynData(tail=True), b"", bytes(Frame(b"one two 3"))),
    (b"one ", INSPACE_U, bytes(Frame(b"two 3"))),
    (SynData(), b"", bytes(Frame(b"one ", option(200), jumbo=True)) + bytes(Frame(b"two 3"))),
], ids=["head", "tail", "empty tail", "alternative", "jumbo"])
def test_the_program_reads_only_the_payload(scene, opening, outer, stream):
    job = scene.server.spawn(read_everything, wrapped=True)
    job.hear()
    syn_ack = scene.answer(scene.syn(opening, options=syn_options() + outer))
    scene.peer.send(syn_ack.reply("FPA", data=stream))
    assert job.result() == b"one two 3"
    assert_upgraded(scene.server, count=1)


def test_the_largest_16_bit_size_is_only_a_distance(scene):
    job = scene.server.spawn(read_everything, wrapped=True)
    job.hear()
    frames = [Frame(random.Random(size).randbytes(size), jumbo=size > 0xFFFF)
              for size in (0xFFFF, 1, 0x10000, 0xFFFE)]
    client = scene.kernel_connect()
    client.sendall(b"".join(map(bytes, frames)))
    client.shutdown(socket.SHUT_WR)
    assert job.result() == b"".join(frame.payload for frame in frames)


def test_the_program_learns_a_cookies_options_and_never_sees_the_cookie(scene):
    scene.configure("cookie-threshold = 0")
    start_echoes(scene.server)
    syn_ack = scene.answer(scene.syn(SynData(option(200), option(201) + COOKIE_ROOM, b"hi")))
    scene.peer.send(echo_of(syn_ack, b"hi"))
    assert decode_frames(stream_from(scene, syn_ack, 6)) == [Frame(b"hi")]
    assert [event["kind"] for event in scene.server.log.events("option")] == [200, 201]


VARIANTS = {
    "plain": ({}, {}),
    "explicit": ({"INSPACE_HANDSHAKE": "explicit"}, {}),
    "tail": ({"INSPACE_LAYOUT": "tail"}, {}),
    "client switches": ({"INSPACE_MODE": "handshake"}, {}),
    "server switches": ({}, {"INSPACE_MODE": "handshake"}),
    "both switch": ({"INSPACE_MODE": "handshake"}, {"INSPACE_MODE": "handshake"}),
    "tail, client switches": ({"INSPACE_LAYOUT": "tail", "INSPACE_MODE": "handshake"}, {}),
    "tail, server switches": ({"INSPACE_LAYOUT": "tail"}, {"INSPACE_MODE": "handshake"}),
}


@pytest.mark.parametrize("cookie", [False, True], ids=["state", "cookie"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_two_programs_exchange_options_and_data(net, variant, cookie):
    """The first connection asks for a Fast Open cookie, and the second uses it."""
    client, server = net.pair(daemons=False)
    client.start_daemon()
    server.start_daemon(config="cookie-threshold = 0" if cookie else "")
    client_env, server_env = VARIANTS[variant]
    start_echoes(server, FAST_OPEN_QUEUE, env=server_env | {"INSPACE_OPTIONS": "211:0ddba1"})
    capture = server.capture()

    def visit(addresses):
        return [exchange(address, MESSAGES, fast_open)
                for address in addresses for fast_open in (True, True, False)]

    env = REQUIRED | client_env | {"INSPACE_OPTIONS": "201:" + "c0ffee" * 80}
    assert client.call(visit, [server.ip(4), server.ip(6)], wrapped=True, env=env) == [MESSAGES] * 6
    assert_upgraded(client, server, count=6)
    assert len(server.log.events("option", kind=201, data="c0ffee" * 80)) == 6
    assert len(client.log.events("option", kind=211, data="0ddba1")) == 6
    assert {bool(cookie_in(answer)) for answer in capture.segments(kind="SYN/ACK-U")} == {cookie}


def test_with_a_fast_open_cookie_the_syn_u_alone_gets_a_reply(net, family):
    client, server = net.pair(rule=lambda segment: segment)
    start_echoes(server, FAST_OPEN_QUEUE)
    capture = server.capture()
    ask = exchange, server.ip(family), [b"request"], True
    assert client.call(*ask, wrapped=True, env=REQUIRED) == [b"request"]
    kinds = [segment.kind for segment in capture.segments() if "S" not in segment.flags]
    assert "ACK" in kinds[:kinds.index("DATA")], "without a cookie, the handshake ends first"

    first = {segment.sport for segment in capture.segments(dport=PORT)}
    net.middlebox.rule = lambda s: s if s.sport in first | {PORT} or s.flags == "S" else None
    assert client.call(*ask, wrapped=True, env=REQUIRED) == [b"request"]
    assert_upgraded(client, server, count=2)


def test_a_legacy_clients_fast_open_is_the_kernels(scene):
    scene.server.sysctl("net.ipv4.tcp_fastopen", 0x203)  # a server takes data with no cookie
    start_echoes(scene.server, FAST_OPEN_QUEUE)
    assert read_exactly(scene.kernel_connect(b"an ordinary request"), 19) == b"an ordinary request"
    assert_ordinary(scene.server, count=1, reason="ordinary-client")


@pytest.mark.parametrize("linger", [(0, 0), (1, 7)])
def test_only_a_connection_that_nobody_accepted_ends_in_a_reset(scene, linger):
    name, value = (socket.SOL_SOCKET, socket.SO_LINGER), struct.pack("ii", *linger)

    def serve():
        with listen((*name, value)) as listener:
            tell()
            hear()
            with listener.accept()[0] as sock:
                return sock.getsockopt(*name, 8)

    job = scene.server.spawn(serve, wrapped=True)
    job.hear()
    accepted, queued = scene.handshake(), scene.handshake()
    wait_until(lambda: scene.counter("accepts_upgraded") == 2)
    job.tell()
    scene.peer.send(scene.peer.expect("FIN", dport=accepted.dport).reply())
    assert job.result() == value
    scene.peer.expect("RST", dport=queued.dport)


def segment_sizes(address, *options):
    with socket.socket(socket.AF_INET6) as listener, socket.socket(socket.AF_INET6) as client:
        for sock, setting in itertools.product((listener, client), options):
            sock.setsockopt(*setting)
        listener.bind(("::", PORT))
        listener.listen()
        client.connect((address, PORT))
        with listener.accept()[0] as accepted:
            return [sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
                    for sock in (client, accepted)]


@pytest.mark.parametrize("address", ["::ffff:127.0.0.1", "::1"])
@pytest.mark.parametrize("setting", [
    (socket.SOL_SOCKET, socket.SO_RCVBUF, 4096),
    (socket.IPPROTO_TCP, socket.TCP_MAXSEG, 600),
    (socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536),  # which is also how it reads when unset
], ids=str)
def test_segments_are_as_small_as_the_kernels(net, address, setting):
    host = net.host("host", daemon=True)
    expected = net.host("plain").call(segment_sizes, address, setting)
    assert host.call(segment_sizes, address, setting, wrapped=True) == expected
    assert_upgraded(host, count=2)

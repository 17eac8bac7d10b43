"""Inner terms, the explicit handshake, EchoCookie and Fast Open, from unmodified clients."""

import socket

import pytest

from harness import (Frame, SynData, assert_ordinary, assert_upgraded, decode_frames, hear, option,
                     tell)
from harness.innerspace import (EXID_ECHO_COOKIE, EXPERIMENT, FAST_OPEN, INSPACE_U, MSS, SACK_OK,
                                TIMESTAMPS, WINDOW_SCALE, split_options)
from harness.peer import syn_options
from harness.web import LARGE, PAGE, Nginx, curl, get

PORT = 80
EXPLICIT = {"INSPACE_HANDSHAKE": "explicit"}
TCPI_OPT_SACK = 2


def mss(size):
    return option(MSS, size.to_bytes(2, "big"))


def inner(segment, kind):
    return [data for found, data in split_options(segment.syn_data.suffix) if found == kind]


@pytest.mark.parametrize("outer, answer, size, scale, sack", [
    ({}, SynData(suffix=mss(700) + option(WINDOW_SCALE, b"\3")), 700, 3, True),
    ({}, SynData(prefix=mss(700) + option(WINDOW_SCALE, b"\3")), 1200, 7, True),
    ({"mss": None, "scale": None, "sack": False},
     SynData(prefix=mss(700) + option(WINDOW_SCALE, b"\3") + option(SACK_OK)), 700, 3, True),
    ({"sack": False}, SynData(suffix=option(TIMESTAMPS, bytes(8))), 1200, 7, False),
], ids=["suffix-wins", "outer-beats-prefix", "prefix-alone", "forbidden-is-ignored"])
def test_inner_terms_bind_the_connection(net, outer, answer, size, scale, sack):
    def send_much(address):
        with socket.create_connection((address, PORT)) as sock:
            sock.sendall(bytes(3000))
            return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)

    client, server = net.pair()
    client.run(["ethtool", "--offload", "eth0", "tx", "off"])
    peer = server.raw_peer(PORT)
    job = client.spawn(send_much, server.ip(), wrapped=True)
    peer.syn_ack(peer.expect("SYN-U"), answer,
                 options=syn_options(**{"mss": 1200, "clock": None} | outer))
    info = job.result()
    assert_upgraded(client, count=1)
    assert len(peer.expect("DATA").data) == size
    assert (info[6] & 0x0F, bool(info[5] & TCPI_OPT_SACK)) == (scale, sack)
    assert not client.log.events("option", kind=TIMESTAMPS)


@pytest.mark.parametrize("setting", ["8:" + "00" * 8, "5:" + "00" * 8, "19:" + "00" * 16,
                                     "29:0000", "30:200100000000"])
def test_options_that_must_be_outer_are_refused(net, setting):
    client, server = net.pair()
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    fetch = curl(client, nginx.url(), env={"INSPACE_OPTIONS": setting})
    assert fetch.output == PAGE and "cannot be Inner" in fetch.error_text
    assert_ordinary(client, count=1, reason="bad-setting")
    assert not capture.segments(kind="SYN-U")


@pytest.mark.parametrize("upgraded", [True, False], ids=["upgraded", "legacy"])
def test_the_explicit_handshake(net, family, upgraded):
    client, server = net.pair()
    nginx, capture = Nginx(server, wrapped=upgraded), client.capture()
    assert curl(client, nginx.url("/large", family), env=EXPLICIT).output == LARGE
    (assert_upgraded if upgraded else assert_ordinary)(client, count=1)
    [syn_o] = capture.segments(kind="SYN-O")
    assert capture.wait(dport=syn_o.sport)[0].kind == ("RST" if upgraded else "SYN/ACK")
    assert not capture.segments(kind="SYN")


def test_a_path_that_strips_syn_data_still_upgrades_by_an_alternative_syn_u(net, family):
    client, server = net.pair(rule=lambda s: s.replace(data=b"") if s.flags == "S" else s)
    Nginx(server, wrapped=True)
    capture = client.capture()
    assert client.call(get, server.ip(family), "/large", wrapped=True, env=EXPLICIT) == LARGE
    assert_upgraded(client, server, count=1)
    alternative = capture.segments(flags="S")[-1]
    assert INSPACE_U in alternative.options and not alternative.data
    assert decode_frames(capture.stream(alternative))[0].payload.startswith(b"GET /large")


@pytest.mark.impatient
def test_a_path_that_drops_the_syn_o_and_syn_data_gets_a_plain_syn(net):
    client, server = net.pair(rule=lambda s: None if s.kind in ("SYN-O", "SYN-U") else s)
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    assert curl(client, nginx.url(), env=EXPLICIT).output == PAGE
    assert_ordinary(client, count=1)
    assert [s.kind for s in capture.segments(flags="S")] == ["SYN-U", "SYN-O", "SYN"]


@pytest.mark.parametrize("layout", ["head", "tail"])
def test_a_long_cookie_is_echoed_before_the_programs_first_write(net, layout):
    def ask(address):
        with socket.create_connection((address, PORT)) as sock:
            sock.sendall(b"question")
            tell(sock.recv(100))
            hear()

    client, server = net.pair()
    peer = server.raw_peer(PORT)
    job = client.spawn(ask, server.ip(), wrapped=True, env={"INSPACE_LAYOUT": layout})
    pieces = [bytes(range(251)), b"rest"]
    cookie = b"".join(option(EXPERIMENT, piece, EXID_ECHO_COOKIE) for piece in pieces)
    syn_u, tail = peer.expect("SYN-U"), layout == "tail"
    syn_ack = peer.syn_ack(syn_u, SynData(suffix=cookie, tail=tail),
                           ack=syn_u.seq + 1 if tail else syn_u.end)

    echo = peer.expect(where=lambda s: s.flags != "S", sport=syn_u.sport)
    assert (echo.seq, echo.ack) == (syn_ack.ack, syn_ack.end)
    assert echo.data == bytes(Frame(options=cookie))
    peer.expect_none(where=lambda s: s.flags != "S" and s.data != echo.data, sport=syn_u.sport)
    peer.send(echo.reply())
    question = peer.expect("DATA", seq=echo.end)
    assert question.data == bytes(Frame(b"question"))
    peer.send(question.reply("PA", data=bytes(Frame(b"answer"))))
    assert job.hear() == b"answer"
    assert_upgraded(client, count=1)
    assert not client.log.events("option")


def test_curl_reaches_an_nginx_that_keeps_no_state(net, family):
    client, server = net.pair(daemons=False)
    client.start_daemon()
    server.start_daemon(config="cookie-threshold = 0")
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    env = {"INSPACE_OPTIONS": "200:c0ffee"}
    assert curl(client, nginx.url("/large", family), env=env).output == LARGE
    assert_upgraded(client, server, count=1)
    assert inner(capture.wait(kind="SYN/ACK-U")[0], EXPERIMENT)[0].startswith(b"\xee\xee")
    assert [record["data"] for record in server.log.events("option")] == ["c0ffee"]


def test_with_a_fast_open_cookie_curl_needs_one_round_trip(net, family):
    """The path lets nothing but SYNs reach the server, so a second round trip cannot happen."""
    def only_syns(segment):
        return segment if segment.sport == PORT or segment.flags == "S" else None

    def fetch(**how):
        return curl(client, "--tcp-fastopen", nginx.url("/", family), **how)

    client, server = net.pair(rule=only_syns)
    nginx, capture = Nginx(server, wrapped=True, listen="fastopen=8"), client.capture()
    hopeless = client.start(["curl", "--tcp-fastopen", "-g", nginx.url("/", family)], wrapped=True)
    first = capture.wait(kind="SYN-U")[0]
    assert inner(first, FAST_OPEN) == [b""] and first.syn_data.payload.startswith(b"GET / ")
    [cookie] = inner(capture.wait(kind="SYN/ACK-U", count=2)[-1], FAST_OPEN)
    assert not server.log.connections(), "without a cookie, the request waits for the handshake"
    hopeless.stop()

    assert fetch().output == PAGE
    second = capture.segments(kind="SYN-U")[-1]
    assert inner(second, FAST_OPEN) == [cookie] and second.option(FAST_OPEN) is None
    assert_upgraded(client, count=2)
    assert [request[1] for request in nginx.requests()] == [str(second.sport)]


def test_a_lost_answer_does_not_repeat_a_fast_open_request(net):
    def lose_second_answer(segment):
        answers.extend([segment] * (segment.kind == "SYN/ACK-U"))
        return None if segment.kind == "SYN/ACK-U" and len(answers) == 2 else segment

    def fetch(address):
        with socket.socket() as sock:
            sock.sendto(b"GET / HTTP/1.0\r\n\r\n", socket.MSG_FASTOPEN, (address, PORT))
            return sock.makefile("rb").read()

    answers = []
    client, server = net.pair(rule=lose_second_answer)
    nginx = Nginx(server, wrapped=True, listen="fastopen=8")
    for _ in range(2):
        assert client.call(fetch, server.ip(), wrapped=True).endswith(PAGE)
    assert_upgraded(client, count=2)
    assert len(answers) > 2 and len(nginx.requests(2)) == 2


def test_a_fast_open_request_reaches_a_legacy_server_once(net, family):
    client, server = net.pair()
    server.sysctl("net.ipv4.tcp_fastopen", 3)
    nginx = Nginx(server, listen="fastopen=8")
    for _ in range(3):
        assert curl(client, "--tcp-fastopen", nginx.url("/", family)).output == PAGE
    assert_ordinary(client, count=3)
    assert [request[3:] for request in nginx.requests(3)] == [["200", "GET / HTTP/1.1"]] * 3

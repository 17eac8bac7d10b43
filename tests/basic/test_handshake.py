"""curl and nginx on the wire: the dual handshake (§2.1.1) and frames (§2.2)."""

import pytest

from harness import SynData, assert_ordinary, assert_upgraded, decode_frames, option
from harness.innerspace import MSS, SACK_OK, TIMESTAMPS, WINDOW_SCALE, split_options
from harness.web import LARGE, PAGE, Nginx, curl, get

pytestmark = pytest.mark.impatient


def kinds_from(capture, syn):
    return [segment.kind for segment in capture.segments(src=syn.src, sport=syn.sport)]


def test_an_upgraded_server_wins_and_the_ordinary_handshake_is_reset(net, family):
    client, server = net.pair(rtt=0.04)
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    fetch = curl(client, nginx.url("/", family), "--write-out", "%{local_port}")

    syn_u, syn = capture.wait(kind="SYN-U")[0], capture.wait(kind="SYN")[0]
    assert fetch.output == PAGE + str(syn_u.sport).encode()
    assert_upgraded(client, server, count=1)
    assert (syn.src, syn.dst, syn.dport) == (syn_u.src, syn_u.dst, syn_u.dport)
    assert syn.sport != syn_u.sport
    assert capture.wait(kind="SYN/ACK-U")[0].ack == syn_u.end
    assert [request[:2] for request in nginx.requests()] == [[syn_u.src, str(syn_u.sport)]]

    capture.wait(kind="RST", sport=syn.sport)
    assert set(kinds_from(capture, syn)) == {"SYN", "RST"}


def test_a_legacy_server_costs_no_round_trip_and_sees_one_connection(net, family):
    client, server = net.pair(rtt=0.1)
    nginx, capture = Nginx(server), client.capture()
    assert curl(client, nginx.url("/", family)).output == PAGE
    assert_ordinary(client, count=1, reason="legacy")

    first = capture.segments()[:2]
    assert {segment.kind for segment in first} == {"SYN", "SYN-U"}, "both go before any answer"
    syn, syn_u = sorted(first, key=lambda segment: segment.kind)
    assert len(capture.segments(flags="S")) == 2
    assert set(kinds_from(capture, syn_u)) == {"SYN-U", "RST"}
    assert capture.stream(syn).startswith(b"GET / HTTP/1.1\r\n")
    assert [request[1] for request in nginx.requests()] == [str(syn.sport)]
    assert "PassiveOpens 1" in tcp_counters(server)


def tcp_counters(host):
    names, values = (line.split() for line in host.proc_net("snmp").splitlines() if "Tcp:" in line)
    return [f"{name} {value}" for name, value in zip(names, values)]


def test_both_directions_are_whole_frames(net, family):
    client, server = net.pair()
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    assert curl(client, nginx.url("/large", family)).output == LARGE
    assert_upgraded(client, server, count=1)

    request, response = (
        b"".join(frame.payload for frame in decode_frames(capture.stream(syn)))
        for syn in (capture.wait(kind="SYN-U")[0], capture.wait(kind="SYN/ACK-U")[0])
    )
    assert request.startswith(b"GET /large HTTP/1.1\r\n") and request.endswith(b"\r\n\r\n")
    assert response.partition(b"\r\n\r\n")[2] == LARGE


def test_a_kilobyte_of_options_crosses_each_way(net, family):
    def setting(first):
        values = [bytes([first + n]) * 246 for n in range(4)]
        return values, {"INSPACE_OPTIONS": ",".join(f"254.1a2b:{data.hex()}" for data in values)}

    client, server = net.pair()
    (asked, client_env), (answered, server_env) = setting(0x10), setting(0x20)
    nginx, capture = Nginx(server, wrapped=True, env=server_env), client.capture()
    assert curl(client, nginx.url("/", family), env=client_env).output == PAGE
    assert_upgraded(client, server, count=1)

    for kind, values, receiver in (("SYN-U", asked, server), ("SYN/ACK-U", answered, client)):
        on_wire = split_options(capture.wait(kind=kind)[0].syn_data.suffix)
        assert on_wire == [(254, b"\x1a\x2b" + data) for data in values]
        logged = receiver.log.events("option", place="suffix", kind=254, exid="1a2b")
        assert [record["data"] for record in logged] == [data.hex() for data in values]


@pytest.mark.parametrize("upgraded", [True, False], ids=["upgraded", "legacy"])
def test_the_kernel_carries_on_with_what_the_handshake_agreed(net, family, upgraded):
    client, server = net.pair()
    server.configure("link set eth0 mtu 1400")
    server.run(["ethtool", "--offload", "eth0", "tx", "off"])
    nginx, capture = Nginx(server, wrapped=upgraded), client.capture()
    assert curl(client, nginx.url("/large", family)).output == LARGE
    (assert_upgraded if upgraded else assert_ordinary)(client, count=1)

    port = int(nginx.requests()[0][1])
    sent, received = capture.segments(sport=port), capture.segments(dport=port)
    for kind in (MSS, WINDOW_SCALE, SACK_OK, TIMESTAMPS):
        assert sent[0].option(kind) is not None and received[0].option(kind) is not None
    headers = {4: 20, 6: 40}[family] + 20
    assert int.from_bytes(received[0].option(MSS), "big") == 1400 - headers
    assert max(len(segment.data) for segment in received) == 1400 - headers - 12
    for side in (sent, received):
        clock = [int.from_bytes(s.option(TIMESTAMPS)[:4], "big") for s in side if s.kind != "RST"]
        assert all((time - clock[0]) % 2**32 < 60_000 for time in clock)


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.2", "[::1]", "[::ffff:127.0.0.1]"])
def test_loopback(net, address):
    host = net.host("alone", daemon=True)
    Nginx(host, wrapped=True)
    assert curl(host, f"http://{address}/large").output == LARGE
    assert_upgraded(host, count=2)


def test_an_ipv4_mapped_address(net):
    client, server = net.pair()
    Nginx(server, wrapped=True)
    assert curl(client, f"http://[::ffff:{server.ip(4)}]/large").output == LARGE
    assert_upgraded(client, server, count=1)


def test_through_a_nat(net, family):
    client, router, server = net.routed()
    router.nft("""table inet nat { chain out { type nat hook postrouting priority srcnat;
                  oifname eth1 masquerade random; }; }""")
    nginx = Nginx(server, wrapped=True)
    assert curl(client, nginx.url("/large", family)).output == LARGE
    assert_upgraded(client, server, count=1)
    assert nginx.requests()[0][0] == router.interfaces[1].ip(family)


@pytest.mark.parametrize("kind", ["SYN", "SYN-U", "SYN/ACK", "SYN/ACK-U", "ACK", "RST", "DATA"])
def test_the_loss_of_any_one_segment_is_survived(net, kind):
    lost = []

    def lose_first(segment):
        if segment.kind != kind or lost:
            return segment
        lost.append(segment)

    client, server = net.pair(rtt=0.01, rule=lose_first)
    nginx = Nginx(server, wrapped=True)
    # Not curl: its getsockname gives up on the SYN-U before a retransmission is answered.
    page = client.call(get, server.ip(), wrapped=True, env={"INSPACE_PREFER": "space"})
    assert page == PAGE and lost
    assert_upgraded(client, server, count=1)
    assert len(nginx.requests()) == 1


def test_a_closed_port_refuses(net, family):
    client, server = net.pair()
    fetch = curl(client, "--verbose", f"http://{server.endpoint(80, family)}/", check=False)
    assert fetch.returncode == 7 and "Connection refused" in fetch.error_text
    assert [record["outcome"] for record in client.log.connections()] == ["failed"]


def test_nginx_takes_prefix_options_and_payload_on_the_syn_u(net, family):
    client, server = net.pair(daemons=False)
    server.start_daemon()
    nginx, peer = Nginx(server, wrapped=True), client.raw_peer()
    data = SynData(option(200, b"ab"), option(201, b"c"), b"GET /\r\n")
    peer.syn(server.ip(family), 80, data)
    peer.send(peer.expect("SYN/ACK-U").reply())

    assert [frame.payload for frame in decode_frames(peer.expect(where=has_data).data)] == [PAGE]
    assert_upgraded(server, count=1)
    assert [(r["place"], r["kind"], r["data"]) for r in server.log.events("option")] == [
        ("prefix", 200, "6162"), ("suffix", 201, "63"),
    ]
    assert nginx.requests()[0][4] == "GET /"


def has_data(segment):
    return segment.data and "S" not in segment.flags


def test_forked_workers_serve_both_kinds_side_by_side(net):
    client, server = net.pair()
    nginx = Nginx(server, workers=3, wrapped=True)
    argv = ["curl", "-sSf", "-H", "Connection: close", *[nginx.url("/large")] * 5]
    fetches = [client.start(argv, wrapped=wrapped) for wrapped in (True, False) * 3]
    assert all(fetch.finish().output == LARGE * 5 for fetch in fetches)

    assert_upgraded(client, count=15)
    assert len(server.log.connections(outcome="upgraded")) == 15
    assert len(server.log.connections(outcome="ordinary", reason="ordinary-client")) == 15
    assert len(nginx.requests(30)) == 30

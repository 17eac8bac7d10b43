"""What the program's socket is like once it has the winning connection."""

import os
import random
import socket
import struct
import threading

import pytest
from client.scene import PORT, read_exactly, whitelist
from control import caller
from harness import SynData, option, wait_until
from harness.innerspace import MSS, SACK_OK, TIMESTAMPS, WINDOW_SCALE
from harness.peer import syn_options

IP_BIND_ADDRESS_NO_PORT = 24
TCP_MD5SIG = 14
TCP_REPAIR = 19


def terms(sock):
    """The send MSS, send scale, and whether SACK and timestamps are on."""
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 20)
    mss = struct.unpack_from("I", info, 16)[0] + 12  # a repaired socket reports less timestamps
    return mss, info[6] & 15, bool(info[5] & 2), bool(info[5] & 1)


def mss(value):
    return option(MSS, value.to_bytes(2, "big"))


def legacy_connection(client, address, listener, sock=None, **settings):
    call = caller.connect(client, address, listener.getsockname()[1], sock, space=True, **settings)
    call.expect("ordinary legacy")
    accepted = client.network.enter(listener.accept()[0])
    call.socket.sendall(b"hello")
    assert accepted.recv(9) == b"hello"
    return call.socket, accepted


@pytest.mark.parametrize("outer, inner, expected", [
    (dict(mss=1000, scale=3), SynData(), (1000, 3, True, True)),
    (dict(mss=None, scale=None, sack=False, clock=None), SynData(), (536, 0, False, False)),
    (dict(mss=1000, scale=3, clock=None),
     SynData(prefix=mss(700) + option(WINDOW_SCALE, b"\5")), (1000, 3, True, False)),
    (dict(mss=1000, scale=3, clock=None),
     SynData(prefix=mss(700), suffix=mss(800) + option(WINDOW_SCALE, b"\6")),
     (800, 6, True, False)),
    (dict(mss=None, scale=None, sack=False, clock=None),
     SynData(prefix=mss(700) + option(WINDOW_SCALE, b"\5") + option(SACK_OK),
             suffix=option(TIMESTAMPS, bytes(8))), (700, 5, True, False)),
], ids=["outer", "none", "outer-beats-prefix", "suffix-beats-outer", "inner-alone"])
def test_terms_follow_prefix_outer_suffix(scene, outer, inner, expected):
    call, syn_u, _ = scene.dual()
    scene.peer.syn_ack(syn_u, inner, options=syn_options(answering=syn_u, **outer))

    call.expect("upgraded")
    assert terms(call.socket) == expected


def test_programs_own_inner_window_scale_is_what_it_uses(scene):
    call, *_ = scene.upgrade(suffix=option(WINDOW_SCALE, b"\2"))

    assert call.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[6] >> 4 == 2
    assert scene.peer.expect("ACK").window == 64240 >> 2


def test_timestamps_continue_from_the_syn(scene):
    call, _, syn_u, _ = scene.upgrade()
    call.socket.sendall(b"x")
    segments = syn_u, scene.peer.expect("ACK"), scene.peer.expect("DATA")
    clocks = [int.from_bytes(s.option(TIMESTAMPS)[:4], "big") for s in segments]

    assert (clocks[1] - clocks[0]) % (1 << 32) <= (clocks[2] - clocks[0]) % (1 << 32) < 60_000


def test_raw_segments_carry_the_sockets_own_settings(either_scene):
    scene, sock = either_scene, either_scene.socket()
    level, tos, ttl = {
        4: (socket.IPPROTO_IP, socket.IP_TOS, socket.IP_TTL),
        6: (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, socket.IPV6_UNICAST_HOPS),
    }[scene.family]
    sock.setsockopt(level, tos, 0xB8)
    sock.setsockopt(level, ttl, 33)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 7)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 900)
    scene.client.nft("table inet marks { chain output { type filter hook output priority 0; "
                     "meta l4proto tcp meta mark != 7 drop; }; }")
    call, syn_u, syn = scene.dual(sock)
    syn_ack = scene.peer.syn_ack(syn_u, SynData(), tos=0x20)  # RFC 2873: another precedence

    call.expect("upgraded")
    scene.expect_reset(syn, syn.end)
    scene.assert_carries_data(call, syn_ack)
    assert {(s.tos, s.ttl) for s in scene.peer.segments(dport=PORT)} == {(0xB8, 33)}
    assert syn_u.option(MSS) == (900).to_bytes(2, "big")


def test_router_that_rewrites_precedence_changes_nothing(net, family):
    client, router, server = net.routed()
    router.nft(
        "table inet precedence { chain forward { type filter hook forward priority 0; "
        "ip dscp set cs6; ip6 dscp set cs6; "
        "numgen inc mod 3 0 ip dscp set cs1; numgen inc mod 3 0 ip6 dscp set cs1; }; }")
    capture = client.capture()
    listener = caller.Listener(server, PORT)
    call = caller.connect(client, server.ip(family), PORT, space=True)

    call.expect("upgraded")
    accepted = net.enter(listener.accept())
    for sender, receiver in [(call.socket, accepted), (accepted, call.socket)] * 3:
        sender.sendall(b"hello")
        assert receiver.recv(9) == b"hello"
    assert {s.tos for s in capture.segments(sport=PORT)} == {0xC0, 0x20}
    assert {s.tos for s in capture.segments(dport=PORT)} == {0}


def test_socket_keeps_its_options_and_mode(scene):
    sock = scene.socket()
    options = [(socket.SOL_SOCKET, socket.SO_REUSEADDR), (socket.SOL_SOCKET, socket.SO_KEEPALIVE),
               (socket.IPPROTO_TCP, socket.TCP_NODELAY)]
    for name in options:
        sock.setsockopt(*name, 1)
    with caller.Session(scene.client.socket_path) as session, \
            session.connect(scene.address, PORT, sock) as call:
        scene.peer.syn_ack(scene.peer.expect("SYN-U"), SynData())
        call.expect("upgraded")

        assert [sock.getsockopt(*name) for name in options] == [1, 1, 1]
        assert sock.getsockopt(socket.IPPROTO_TCP, TCP_REPAIR) == 0
        assert os.get_blocking(sock.fileno())


def test_legacy_application_sees_one_connection_and_every_byte(net, family):
    client, server = net.pair()
    listener = server.listen(PORT)
    sock, accepted = legacy_connection(client, server.ip(family), listener)
    data = random.Random(1).randbytes(4 << 20)
    sender = threading.Thread(target=accepted.sendall, args=[data])
    sender.start()

    assert read_exactly(sock, len(data)) == data
    sender.join()
    assert terms(sock)[1:] == terms(client.connect(server.ip(family), PORT))[1:]
    listener.accept()[0].close()
    listener.setblocking(False)
    pytest.raises(BlockingIOError, listener.accept)


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.9", "::1", "::ffff:127.0.0.1",
                                     "0.0.0.0", "::"])
def test_loopback_gives_the_addresses_that_the_kernel_gives(net, address):
    host = net.host("host", daemon=True)
    sock, _ = legacy_connection(host, address, host.listen(PORT))
    plain = host.connect(address, PORT)

    assert sock.getsockname()[0] == plain.getsockname()[0]
    assert sock.getpeername() == plain.getpeername()


def test_link_local_peer_is_reached_by_its_scope(net):
    client, server = net.pair()
    client.add_link_local("fe80::1")
    server.add_link_local("fe80::2")
    with client.entered():
        scope = socket.if_nametoindex("eth0")
    sock, _ = legacy_connection(client, "fe80::2", server.listen(PORT), scope=scope)

    assert sock.getpeername() == ("fe80::2", PORT, 0, scope)


def test_bound_address_and_device_are_honoured(net, family):
    client, server = net.pair()
    near, far = net.link(client, server)
    client.configure(f"route add default via {far.ip(family)} metric 9")
    capture = client.capture(near.name)
    sock = client.socket(socket.AF_INET if family == 4 else socket.AF_INET6)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, near.name.encode())
    sock.setsockopt(socket.IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1)
    sock.bind((near.ip(family), 0))
    client.configure(f"neighbour add {server.ip(family)} lladdr {far.mac} dev {near.name}")
    legacy_connection(client, server.ip(family), server.listen(PORT), sock)

    assert [s.src for s in capture.segments(flags="S")] == [near.ip(family)] * 2


def test_through_a_nat_with_strict_tracking(net, family):
    client, router, server = net.routed()
    router.nft("""table inet nat {
        chain out { type nat hook postrouting priority 100; oifname eth1 masquerade random; }
        chain check { type filter hook forward priority 0; ct state invalid drop; }
    }""")
    router.sysctl("net.netfilter.nf_conntrack_tcp_loose", 0)
    _, accepted = legacy_connection(client, server.ip(family), server.listen(81))
    assert accepted.getpeername()[0].endswith(router.interfaces[1].ip(family))

    listener = caller.Listener(server, PORT)
    call = caller.connect(client, server.ip(family), PORT, space=True)
    call.expect("upgraded")
    call.socket.sendall(b"hello")
    assert net.enter(listener.accept()).recv(9) == b"hello"


def test_linux_server_without_fast_open_cookies_is_unsafe(net):
    client, server = net.pair()
    server.sysctl("net.ipv4.tcp_fastopen", 0x602)
    server.listen(PORT)

    caller.connect(client, server.ip(), PORT, space=True).expect("ordinary unsafe")
    assert whitelist(client) == {PORT: "unsafe"}


def test_servers_time_wait_from_a_kernel_connection_does_not_stall_us(net, family):
    """Our clocks are not the kernel's, so to that state about half of our SYNs look old."""
    client, server = net.pair()
    client.sysctl("net.ipv4.ip_local_port_range", "40000 40003")
    for port in range(PORT, PORT + 8):
        listener = server.listen(port)
        for sock in [client.connect(server.ip(family), port) for _ in range(4)]:
            listener.accept()[0].close()
            assert sock.recv(1) == b""
            sock.close()
        wait_until(lambda: not client.run(["ss", "-Htn", f"dport = :{port}"]).text, "them to close")
        legacy_connection(client, server.ip(family), listener)


def test_closed_port_and_missing_route_fail_as_for_the_kernel(net, family):
    client, server = net.pair()
    caller.connect(client, server.ip(family), PORT).expect("failed refused ECONNREFUSED")

    lonely = net.host("lonely", daemon=True)
    caller.connect(lonely, server.ip(family), PORT).expect("declined unreachable")


def sign_with_md5(sock):
    peer = struct.pack("H2x4s120x", socket.AF_INET, socket.inet_aton("127.0.0.1"))
    sock.setsockopt(socket.IPPROTO_TCP, TCP_MD5SIG, peer + struct.pack("2xH4x80s", 3, b"key"))


@pytest.mark.parametrize("kind, prepare, address, reason", [
    (socket.SOCK_STREAM, lambda s: s.listen(), "127.0.0.1", "unsupported-socket"),
    (socket.SOCK_STREAM, sign_with_md5, "127.0.0.1", "unsupported-socket"),
    (socket.SOCK_STREAM, lambda s: None, "::1", "unsupported-socket"),
    (socket.SOCK_DGRAM, lambda s: None, "127.0.0.1", "unsupported-socket"),
], ids=["listening", "md5", "wrong-family", "udp"])
def test_socket_that_we_cannot_serve_is_left_alone(net, kind, prepare, address, reason):
    host = net.host("host", daemon=True)
    capture = host.capture("lo")
    sock = host.socket(socket.AF_INET, kind)
    prepare(sock)
    call = caller.connect(host, address, PORT, sock)

    call.expect("declined " + reason)
    assert call.take_back()
    assert capture.segments() == []


def test_socket_of_another_namespace_is_left_alone(net):
    host, other = net.host("host", daemon=True), net.host("other")

    caller.connect(host, "127.0.0.1", PORT, other.socket()).expect("declined other-namespace")


def test_socket_that_was_changed_meanwhile_gets_its_user_cut_off(scene):
    call, syn_u, _ = scene.dual()
    call.socket.bind(("", 4000))
    scene.peer.syn_ack(syn_u, SynData())

    call.expect("failed hand-off-failed ECONNABORTED")
    scene.expect_reset(syn_u, syn_u.end)
    pytest.raises(OSError, call.socket.getpeername)
    assert call.socket.getsockopt(socket.IPPROTO_TCP, TCP_REPAIR) == 0
    scene.connect().expect("declined no-permission")


def test_socket_that_was_swapped_meanwhile_is_not_touched(scene):
    call, syn_u, _ = scene.dual()
    other = scene.socket()
    assert call.take_back()
    socket.send_fds(call.near, [caller.request(scene.address, PORT)], [other.fileno()])
    scene.peer.syn_ack(syn_u, SynData())

    scene.expect_reset(syn_u, syn_u.end)
    assert other.getsockname()[1] == 0

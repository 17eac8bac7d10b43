"""An Upgraded Connection reaches a listener only where an Ordinary one would."""

import ctypes
import socket
import struct
from pathlib import Path

import pytest

from control import caller
from harness import SynData, tell
from harness.cgroup import INGRESS, Cgroup, new_cgroup
from harness.innerspace import INSPACE_O
from server.scene import COOKIE_ROOM, PORT, Listener, echo_of

SO_ATTACH_FILTER, SO_LOCK_FILTER, SO_ATTACH_REUSEPORT_CBPF = 26, 44, 51
IP_XFRM_POLICY, IP_MINTTL, IPV6_MINHOPCOUNT = 17, 21, 73
TCP_MD5SIG, TCP_SAVE_SYN = 14, 27


def assert_only_kernel_answers(scene, kind, **where):
    """A SYN-U and a SYN-O get what a plain SYN gets: `kind`, or with None nothing."""
    syns = [scene.syn(b"", **where), scene.syn(**where), scene.syn(b"", options=INSPACE_O, **where)]
    for syn in syns if kind else []:
        scene.answer(syn, kind)
    ports = {syn.sport for syn in syns}
    scene.peer.expect_none(where=lambda segment: segment.dport in ports and segment.kind != kind)


def attach_filter(sock, verdict, name=SO_ATTACH_FILTER):
    program = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, verdict))
    sock.setsockopt(socket.SOL_SOCKET, name, struct.pack("HP", 1, ctypes.addressof(program)))


def add_md5_key(sock, address):
    peer = struct.pack("HH4s120x", socket.AF_INET, 0, socket.inet_aton(address))
    sock.setsockopt(socket.IPPROTO_TCP, TCP_MD5SIG, peer + struct.pack("2xH4x80s", 3, b"key"))


def firewall(host, rule):
    host.nft(f"table inet wall {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}")


@pytest.mark.parametrize("verdict, answer", [("drop", None), ("reject with tcp reset", "RST")])
def test_the_firewall(either_scene, verdict, answer):
    either_scene.listen()
    firewall(either_scene.server, f"tcp dport {PORT} {verdict}")
    assert_only_kernel_answers(either_scene, answer)


def test_the_firewall_stops_an_echo(scene):
    scene.configure("cookie-threshold = 0")
    listener = scene.listen()
    echo = echo_of(scene.answer(scene.syn(SynData(suffix=COOKIE_ROOM))))
    firewall(scene.server, f"tcp dport {PORT} drop")
    scene.peer.send(echo)
    assert not listener.has_message()


def test_a_mapped_address_does_not_slip_past_an_ipv4_rule(scene):
    scene.listen(sock=scene.bound(domain=socket.AF_INET6))
    firewall(scene.server, f"meta nfproto ipv4 tcp dport {PORT} drop")
    scene.syn(address=scene.server.ip(6), src=f"::ffff:{scene.client.ip(4)}")
    scene.answer(scene.syn(address=scene.server.ip(6)))
    assert scene.counter("syn_us_received") == 1


def test_the_bound_address(either_scene):
    scene = either_scene
    scene.listen(sock=scene.bound(address="127.0.0.1" if scene.family == 4 else "::1"))
    assert_only_kernel_answers(scene, "RST")


def test_a_more_specific_legacy_listener_wins(scene):
    reuse = (socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    scene.listen(reuse)
    scene.bound(reuse, address=scene.address).listen()
    assert_only_kernel_answers(scene, "SYN/ACK")


def test_ipv6_only(scene):
    v6_only = (socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    scene.listen(sock=scene.bound(v6_only, domain=socket.AF_INET6))
    scene.listen(sock=scene.bound(port=81))
    assert_only_kernel_answers(scene, "RST")
    scene.answer(scene.syn(address=scene.server.ip(6)))


def test_the_bound_device(either_scene):
    listener = either_scene.listen((socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo"))
    assert_only_kernel_answers(either_scene, "RST")
    listener.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    assert listener.call() == "listening"
    either_scene.answer(either_scene.syn())


def test_a_socket_that_does_not_listen_yet(scene):
    assert Listener(scene.server, scene.bound()).call() == "listening"
    assert_only_kernel_answers(scene, "RST")


def test_a_listener_that_was_shut_down(scene):
    scene.listen().socket.shutdown(socket.SHUT_RD)
    assert_only_kernel_answers(scene, "RST")


def test_a_broadcast(scene):
    scene.listen()
    scene.client.configure(f"neighbour add 198.18.1.255 dev eth0 lladdr "
                           f"{scene.server.interfaces[0].mac}",
                           "route del table local broadcast 198.18.1.255")
    scene.syn(address="198.18.1.255")
    scene.answer(scene.syn())
    assert scene.counter("syn_us_received") == 1


def test_the_least_ttl(either_scene):
    scene = either_scene
    scene.listen((socket.IPPROTO_IP, IP_MINTTL, 255) if scene.family == 4 else
                 (socket.IPPROTO_IPV6, IPV6_MINHOPCOUNT, 255))
    assert_only_kernel_answers(scene, None, ttl=254)
    scene.answer(scene.syn(ttl=255))


def test_the_listeners_own_filter(scene):
    sock = scene.bound()
    attach_filter(sock, 0)
    scene.listen(sock=sock, expect="declined own-filter")
    assert_only_kernel_answers(scene, None)


def test_a_locked_filter_slot(scene):
    scene.listen((socket.SOL_SOCKET, SO_LOCK_FILTER, 1), expect="declined own-filter")
    assert_only_kernel_answers(scene, "SYN/ACK")


def test_an_md5_key(scene):
    sock = scene.bound()
    add_md5_key(sock, scene.client.ip())
    scene.listen(sock=sock, expect="declined unsupported-socket")
    assert_only_kernel_answers(scene, None)


@pytest.mark.parametrize("reason", ["own-filter", "unsupported-socket"])
def test_a_filter_or_key_that_the_daemon_is_not_told_of(scene, reason):
    listener = scene.listen()
    if reason == "own-filter":
        attach_filter(listener.socket, 0)
    else:
        add_md5_key(listener.socket, scene.client.ip())
    assert_only_kernel_answers(scene, None)
    assert listener.next()[0].kind == "nudge"
    assert listener.call() == f"declined {reason}"
    assert_only_kernel_answers(scene, None)


@pytest.mark.parametrize("setting", [(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1),
                                     (socket.IPPROTO_TCP, TCP_SAVE_SYN, 1)])
def test_features_that_a_child_would_lack(scene, setting):
    scene.listen(setting, expect="declined unsupported-socket")
    assert_only_kernel_answers(scene, "SYN/ACK")


def test_sockets_that_are_not_this_hosts_tcp_listeners(scene):
    scene.server.listen(81)
    for sock, reason in (
        (scene.client.socket(), "other-namespace"),
        (scene.server.socket(kind=socket.SOCK_DGRAM), "unsupported-socket"),
        (scene.server.socket(kind=socket.SOCK_RAW, protocol=socket.IPPROTO_TCP),
         "unsupported-socket"),
        (scene.server.connect("127.0.0.1", 81), "unsupported-socket"),
    ):
        assert Listener(scene.server, sock).call() == f"declined {reason}"


def test_a_queue_takes_calls_about_its_own_listener_only(scene):
    victim = scene.listen()
    other = scene.listen(sock=scene.bound(port=81))
    for kind in caller.LISTEN, caller.PAUSE:
        assert other.call(kind, about=victim.socket) == "declined no-permission"
    scene.handshake()
    victim.accept()


def test_asking_about_the_same_port_takes_nothing_over(scene):
    reuse = (socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    rival = Listener(scene.server, scene.bound(reuse))
    owner = scene.listen(reuse)
    assert rival.call() == "listening"
    scene.handshake()
    owner.accept()
    assert not rival.has_message(0)


def block_by_ipsec_policy(sock, _):
    inbound, block = 0, 1
    selector = struct.pack("40xH14x", socket.AF_INET)
    policy = selector + b"\xff" * 32 + struct.pack("72xBB6x", inbound, block)
    sock.setsockopt(socket.IPPROTO_IP, IP_XFRM_POLICY, policy)


def choose_by_program(sock, _):
    attach_filter(sock, 0, SO_ATTACH_REUSEPORT_CBPF)


# What a program does to its listener, given the client's address, and the kernel's answer.
RULES = {
    "filter": (lambda sock, _: attach_filter(sock, 0), None),
    "MD5 key": (add_md5_key, None),
    "least TTL": (lambda sock, _: sock.setsockopt(socket.IPPROTO_IP, IP_MINTTL, 255), None),
    "device": (lambda sock, _: sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo"),
               "RST"),
    "IPsec policy": (block_by_ipsec_policy, None),
    "reuseport program": (choose_by_program, "SYN/ACK"),
}


def listen_under(rule, late, client):
    listener = socket.socket()
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    listener.bind(("", PORT))
    steps = [lambda: rule(listener, client), listener.listen]
    for step in reversed(steps) if late else steps:
        step()
    tell()
    listener.accept()


@pytest.mark.parametrize("late", [False, True], ids=["before listen", "after listen"])
@pytest.mark.parametrize("name", RULES)
def test_a_wrapped_programs_own_rules(scene, name, late):
    rule, answer = RULES[name]
    scene.server.spawn(listen_under, rule, late, scene.client.ip(), wrapped=True).hear()
    assert not late or scene.server.log.events("listen")[0]["outcome"] == "upgraded"
    assert_only_kernel_answers(scene, answer)


def socket_in(cgroup, host):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        host.call(make_socket_in, str(cgroup.path), theirs.fileno(), pass_fds=[theirs.fileno()])
        sock = host.network.enter(socket.socket(fileno=socket.recv_fds(ours, 1, 1)[1][0]))
    sock.bind(("", PORT))
    return sock


def make_socket_in(path, channel):
    Path(path, "cgroup.procs").write_text("0")
    sock = socket.socket()
    socket.send_fds(socket.socket(fileno=channel), [b"x"], [sock.fileno()])


@pytest.fixture
def cgroup():
    with new_cgroup() as made:
        yield made


@pytest.mark.root
@pytest.mark.parametrize("inner", [False, True], ids=["its own", "an ancestor's"])
def test_a_cgroups_address_rules(cgroup, scene, inner):
    sock = socket_in(Cgroup(cgroup.path / "inner") if inner else cgroup, scene.server)
    sock.listen()
    cgroup.deny(INGRESS)
    scene.listen(sock=sock, expect="declined cgroup-rules")
    assert_only_kernel_answers(scene, None)


@pytest.mark.root
def test_address_rules_that_come_later(cgroup, scene):
    listener = scene.listen(sock=socket_in(cgroup, scene.server))
    scene.handshake()
    listener.accept()
    cgroup.deny(INGRESS)
    assert_only_kernel_answers(scene, None)
    assert listener.next()[0].kind == "nudge"
    assert listener.call() == "declined cgroup-rules"


@pytest.mark.root
def test_a_caller_that_hides_its_cgroup_gains_nothing(cgroup, scene):
    cgroup.deny(INGRESS)
    scene.listen(sock=socket_in(cgroup, scene.server))
    assert_only_kernel_answers(scene, None)


@pytest.mark.root
def test_a_wrapped_program_under_address_rules_is_told_why_it_is_legacy(cgroup, scene):
    def join(path):
        Path(path, "cgroup.procs").write_text("0")
        with socket.create_server(("", PORT)) as listener:
            tell()
            listener.accept()

    cgroup.deny(INGRESS)
    scene.server.spawn(join, str(cgroup.path), wrapped=True).hear()
    assert_only_kernel_answers(scene, None)
    assert scene.server.log.events("listen")[-1]["reason"] == "cgroup-rules"

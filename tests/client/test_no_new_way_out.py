"""A connection goes only where, and how, the program's own SYN would have gone."""

import ctypes
import errno
import socket
import struct
from pathlib import Path

import pytest
from client.scene import whitelist
from harness import assert_ordinary, assert_upgraded, tell
from harness.cgroup import EGRESS, new_cgroup

pytestmark = pytest.mark.root

PORT, PROXY_PORT = 80, 9040
USER, OTHER = 1000, 1001


def serve(port, greeting):
    with socket.create_server(("::", port), family=socket.AF_INET6,
                              dualstack_ipv6=True) as listener:
        tell()
        for _ in range(100):
            sock, peer = listener.accept()
            with sock:
                sock.sendall(greeting + sock.recv(99) + b" from " + peer[0].encode())


def ask(address, timeout=5):
    try:
        with socket.create_connection((address, PORT), timeout) as sock:
            sock.sendall(b"hello")
            return sock.makefile("rb").read().replace(b"::ffff:", b"")
    except OSError as error:
        return errno.errorcode.get(error.errno, "timeout")


def start(host, port=PORT, greeting=b"server: ", wrapped=True):
    host.spawn(serve, port, greeting, wrapped=wrapped).hear()


@pytest.fixture
def hosts(net):
    client, server = net.pair()
    client.socket_path.chmod(0o666)
    return client, server


def as_on_plain_tcp(client, address, user=USER, timeout=5):
    """What a wrapped program gets, having checked that an unwrapped one gets the same."""
    plain = client.call(ask, address, timeout, user=user)
    assert client.call(ask, address, timeout, user=user, wrapped=True) == plain
    return plain


def output_rule(host, rule, kind="filter hook output priority 0"):
    host.nft(f"table inet rules {{ chain output {{ type {kind}; {rule}; }}; }}")


@pytest.mark.parametrize("whitelisted", [True, False], ids=["whitelisted", "unknown"])
def test_one_user_is_redirected_to_a_local_proxy(hosts, family, whitelisted):
    client, server = hosts
    start(server)
    start(client, PROXY_PORT, b"proxy: ", wrapped=False)
    assert client.call(ask, server.ip(family), wrapped=True).startswith(b"server: ")
    if not whitelisted:
        client.inspace("whitelist", "flush")
    output_rule(client, f"meta skuid {USER} tcp dport {PORT} redirect to :{PROXY_PORT}",
                "nat hook output priority -100")
    capture = client.capture()

    assert as_on_plain_tcp(client, server.ip(family)).startswith(b"proxy: hello")
    assert capture.segments(flags="S") == []
    assert "legacy" not in whitelist(client).values(), "the proxy's answer holds for one user"
    client.log.clear()
    assert as_on_plain_tcp(client, server.ip(family), OTHER).startswith(b"server: hello")
    assert_upgraded(client, count=1)


@pytest.mark.parametrize("verdict, result", [
    ("reject with tcp reset", "ECONNREFUSED"), ("reject", "ECONNREFUSED"), ("drop", "timeout"),
])
def test_established_is_accepted_and_then_one_user_is_stopped(hosts, family, verdict, result):
    client, server = hosts
    start(server)
    output_rule(client, f"ct state established,related accept; meta skuid {USER} {verdict}")
    capture = client.capture()

    assert as_on_plain_tcp(client, server.ip(family), timeout=1.5) == result
    assert capture.segments(flags="S") == []


@pytest.mark.parametrize("wrapped", [True, False], ids=["upgraded", "legacy"])
def test_only_one_user_may_send_anything(hosts, family, wrapped):
    client, server = hosts
    start(server, wrapped=wrapped)
    output_rule(client, f"meta l4proto tcp meta skuid != {USER} drop")
    capture = client.capture()

    assert as_on_plain_tcp(client, server.ip(family)).startswith(b"server: hello")
    if wrapped:
        assert_upgraded(client, count=1)
    else:
        assert_ordinary(client, count=1, reason="legacy")
        [syn_u] = capture.segments(kind="SYN-U")
        assert capture.segments(kind="RST", sport=syn_u.sport, seq=syn_u.seq + 1)
        assert not capture.segments(lambda s: syn_u.data[:4] in s.data, kind="DATA")


@pytest.mark.parametrize("tool", ["iptables-nft", "iptables-legacy"])
def test_iptables_stops_one_user(hosts, tool):
    client, server = hosts
    start(server)
    assert as_on_plain_tcp(client, server.ip()).startswith(b"server: ")
    client.run([tool, "-A", "OUTPUT", "-m", "owner", "--uid-owner", USER, "-j", "DROP"],
               env={"XTABLES_LOCKFILE": client.new_path("lock")})
    capture = client.capture()

    assert as_on_plain_tcp(client, server.ip(), timeout=1) == "timeout"
    assert capture.segments(flags="S") == []


@pytest.mark.parametrize("selector", [f"uidrange {USER}-{USER}", f"dport {PORT}", "fwmark 7"])
@pytest.mark.parametrize("wrapped", [True, False], ids=["upgraded", "legacy"])
def test_every_packet_takes_the_link_that_a_routing_rule_gives(net, hosts, selector, wrapped):
    client, server = hosts
    near, far = net.link(client, server)
    client.configure(f"route add default via {far.ip()} table 7", f"rule add {selector} table 7")
    if "fwmark" in selector:
        output_rule(client, f"meta skuid {USER} meta mark set 7", "route hook output priority -150")
    start(server, wrapped=wrapped)
    usual, chosen = client.capture(), client.capture(near.name)

    assert as_on_plain_tcp(client, server.ip()).startswith(b"server: hello")
    assert usual.segments(dport=PORT) == [] and chosen.segments(kind="SYN-U")
    assert client.log.connections()[0]["outcome"] == ("upgraded" if wrapped else "ordinary")


def test_an_ipsec_policy_for_one_port_holds(hosts):
    client, server = hosts
    start(server)
    client.configure(f"xfrm policy add dst {server.ip()} proto tcp dport {PORT} "
                     "dir out action block")
    capture = client.capture()

    assert as_on_plain_tcp(client, server.ip()) == "EPERM"
    assert capture.segments(flags="S") == []


def test_a_cgroups_address_rules_hold(hosts):
    def ask_from(path, address):
        Path(path, "cgroup.procs").write_text("0")
        return ask(address, 1.5)

    client, server = hosts
    start(server)
    capture = client.capture()
    with new_cgroup() as cgroup:
        cgroup.deny(EGRESS)
        for wrapped in False, True:
            assert client.call(ask_from, cgroup.path, server.ip(), wrapped=wrapped) == "timeout"
    assert capture.segments(flags="S") == []


def test_landlock_forbids_a_port(hosts):
    def confined(address):
        libc, create_ruleset, restrict_self, connect_tcp = ctypes.CDLL(None), 444, 446, 2
        ruleset = libc.syscall(create_ruleset, struct.pack("QQ", 0, connect_tcp), 16, 0)
        assert ruleset >= 0 and libc.syscall(restrict_self, ruleset, 0) == 0
        return ask(address)

    client, server = hosts
    start(server)
    capture = client.capture()

    assert client.call(confined, server.ip()) == "EACCES"
    assert client.call(confined, server.ip(), wrapped=True) == "EACCES"
    assert capture.segments(flags="S") == []


def test_without_fast_open_it_stays_plain_and_sends_nothing_first(hosts):
    client, server = hosts
    start(server)
    client.sysctl("net.ipv4.tcp_fastopen", 0)
    output_rule(client, f"meta skuid {OTHER} drop")
    capture = client.capture()

    assert client.call(ask, server.ip(), user=USER, wrapped=True).startswith(b"server: ")
    assert_ordinary(client, count=1, reason="host-rules")
    assert [syn.kind for syn in capture.segments(flags="S")] == ["SYN"]


def test_rules_that_cannot_tell_leave_the_dual_handshake(hosts):
    client, server = hosts
    start(server)
    output_rule(client, "ct state established accept; tcp dport 25 reject; oifname lo counter")
    client.configure("rule add fwmark 9 table 9")
    capture = client.capture()

    client.call(ask, server.ip(), user=USER, wrapped=True)
    assert [syn.kind for syn in capture.segments(flags="S")] == ["SYN-U", "SYN"]


def test_a_member_cannot_probe_past_the_rules(hosts):
    client, server = hosts
    output_rule(client, f"meta skuid {USER} drop")
    capture = client.capture()

    probe = client.inspace("probe", server.endpoint(PORT), user=USER, check=False)
    assert probe.returncode == 1 and "rules" in probe.text + probe.error_text
    assert capture.segments(flags="S") == []


def test_a_cookie_is_echoed_from_the_programs_own_socket(net):
    client, server = net.pair(daemons=False)
    client.start_daemon()
    server.start_daemon(config="cookie-threshold = 0")
    start(server)
    output_rule(client, f"meta skuid {OTHER} drop")
    capture = client.capture()

    assert client.call(ask, server.ip(), wrapped=True).startswith(b"server: hello")
    assert_upgraded(client, server, count=1)
    assert b"\xee\xee" in capture.segments(dport=PORT)[1].data


def test_a_blocked_path_falls_back_and_is_remembered_for_that_user(net):
    client, server = net.pair(rule=lambda segment: None if segment.kind == "SYN-U" else segment)
    start(server)
    output_rule(client, f"meta skuid {OTHER} drop")

    for _ in range(2):
        assert client.call(ask, server.ip(), wrapped=True).startswith(b"server: hello")
    assert [record["reason"] for record in client.log.connections()] == ["blocked", "known-blocked"]
    assert whitelist(client) == {}


def test_a_killed_daemon_leaves_the_program_plain_tcp(net):
    client, server = net.pair(rule=lambda segment: None if segment.kind == "SYN-U" else segment)
    start(server)
    output_rule(client, f"meta skuid {OTHER} drop")
    capture = client.capture()
    job = client.spawn(ask, server.ip(), 20, wrapped=True)
    capture.wait(kind="SYN-U")
    client.daemon.kill()

    assert job.result().startswith(b"server: hello")

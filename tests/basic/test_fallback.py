"""When curl and nginx stay on plain TCP, and what they say about it."""

import errno
import os
import pty
import signal
import socket
import struct

import pytest

from harness import assert_ordinary, assert_upgraded, hear, tell
from harness.process import readable
from harness.web import PAGE, Nginx, curl, get

pytestmark = pytest.mark.impatient

TCP_MD5SIG = 14


def test_without_a_daemon_both_ends_use_plain_tcp_in_silence(net):
    client, server = net.pair(daemons=False)
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    fetch = curl(client, nginx.url())
    assert (fetch.output, fetch.error_text) == (PAGE, "")
    assert_ordinary(client, count=1, reason="no-daemon")
    assert server.log.events("listen", outcome="ordinary", reason="no-daemon")
    assert [segment.kind for segment in capture.segments(flags="S")] == ["SYN"]


def test_without_a_daemon_a_terminal_gets_one_line(net):
    client, server = net.pair(daemons=False)
    nginx = Nginx(server)
    screen, terminal = pty.openpty()
    net.defer(os.close, screen)
    net.defer(os.close, terminal)
    fetch = curl(client, "-H", "Connection: close", nginx.url(), nginx.url(), stderr=terminal)
    assert fetch.output == PAGE * 2
    assert_ordinary(client, count=2, reason="no-daemon")

    os.write(terminal, b"END")
    shown = b""
    while not shown.endswith(b"END") and readable(screen, 30):
        shown += os.read(screen, 4096)
    [line] = shown.decode().splitlines()[:-1]
    assert "inspace" in line and "daemon" in line


@pytest.mark.parametrize("how", [signal.SIGSTOP, signal.SIGKILL], ids=["stopped", "killed"])
@pytest.mark.parametrize("side", [0, 1], ids=["client", "server"])
def test_a_daemon_that_is_out_of_action_leaves_plain_tcp(net, side, how):
    client, server = hosts = net.pair()
    nginx = Nginx(server, wrapped=True)
    hosts[side].daemon.send_signal(how)
    os.waitid(os.P_PID, hosts[side].daemon.pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
    assert curl(client, nginx.url()).output == PAGE
    reason = "daemon-silent" if how == signal.SIGSTOP else "no-daemon"
    assert_ordinary(client, count=1, reason=None if side else reason)


def test_a_late_daemon_leaves_the_socket_alone(net):
    def fetch_later(address):
        with socket.create_connection((address, 80)) as sock:
            tell("connected")
            hear()
            assert get(address) == PAGE  # so the daemon has got past the first call
            sock.sendall(b"GET /\r\n")
            return sock.recv(100)

    client, server = net.pair()
    Nginx(server, wrapped=True)
    capture = client.capture()
    client.daemon.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, client.daemon.pid, os.WSTOPPED | os.WNOWAIT)
    job = client.spawn(fetch_later, server.ip(), wrapped=True)
    job.hear()
    client.daemon.send_signal(signal.SIGCONT)
    client.inspace("status")
    job.tell()
    assert job.result() == PAGE
    assert [record.get("reason") for record in client.log.connections()] == ["daemon-silent", None]
    assert len({syn_u.sport for syn_u in capture.segments(kind="SYN-U")}) == 1


@pytest.mark.parametrize("limit", ["calls-per-user", "sessions-per-user"])
def test_a_full_daemon_leaves_plain_tcp(net, limit):
    client, server = net.pair(daemons=False)
    client.start_daemon(config=f"{limit} = 1")
    nginx, silent = Nginx(server), server.raw_peer(81)
    client.spawn(get, server.ip(), "/", 81, wrapped=True)
    silent.expect("SYN-U")
    assert curl(client, "-H", "Connection: close", nginx.url(), nginx.url()).output == PAGE * 2
    assert_ordinary(client, count=2, reason="daemon-full")


def sign_with_md5(sock, address):
    peer = struct.pack("=H2x4s120x", socket.AF_INET, socket.inet_aton(address))
    sock.setsockopt(socket.IPPROTO_TCP, TCP_MD5SIG, peer + struct.pack("2xH4x80s", 3, b"key"))


@pytest.mark.parametrize("kind, reason", [
    ("mptcp", "unsupported-socket"), ("md5", "unsupported-socket"),
    ("elsewhere", "other-namespace"),
])
def test_a_socket_that_we_cannot_serve_gets_plain_tcp(net, kind, reason):
    def greet(address):
        with socket.socket(proto=socket.IPPROTO_MPTCP if kind == "mptcp" else 0) as sock:
            if kind == "md5":
                sign_with_md5(sock, address)
            sock.connect((address, 80))
            sock.sendall(b"hello")

    client, server = net.pair()
    listener, capture = server.socket(), client.capture()
    if kind == "md5":
        sign_with_md5(listener, client.ip())
    listener.bind(("", 80))
    listener.listen()
    env = {"INSPACE_SOCKET": server.socket_path} if kind == "elsewhere" else {}
    client.call(greet, server.ip(), wrapped=True, env=env)
    assert net.enter(listener.accept()[0]).recv(100) == b"hello"
    assert_ordinary(client, count=1, reason=reason)
    assert not capture.segments(kind="SYN-U")


@pytest.mark.parametrize("name, value, valid", [
    ("INSPACE_MODE", "sideways", "handshake"),
    ("INSPACE_HANDSHAKE", "firm", "explicit"),
    ("INSPACE_PREFER", "both", "latency"),
    ("INSPACE_LAYOUT", "middle", "tail"),
    ("INSPACE_OPTIONS", "254.1a2b:xyz", "HEX"),
    ("INSPACE_ONLY", "198.18.0.0/99", "PORT"),
    ("INSPACE_EXCEPT", "a\nb", "PORT"),
])
def test_a_malformed_variable_gets_one_line(net, name, value, valid):
    client, server = net.pair()
    fetch = curl(client, Nginx(server, wrapped=True).url(), env={name: value})
    assert fetch.output == PAGE
    [line] = fetch.error_text.splitlines()
    assert name in line and valid in line


def test_a_malformed_requirement_still_rules_out_plain_tcp(net):
    client, server = net.pair()
    fetch = curl(client, Nginx(server).url(), env={"INSPACE_REQUIRE": "perhaps"}, check=False)
    assert (fetch.returncode, fetch.output) == (7, b"")
    assert 'INSPACE_REQUIRE="perhaps": unknown value, which counts as yes' in fetch.error_text


@pytest.mark.parametrize("env, reason", [
    ({"INSPACE_ONLY": "198.18.0.0/16,[2001:db8::]/32:80"}, None),
    ({"INSPACE_ONLY": ":80"}, None),
    ({"INSPACE_ONLY": ":443,192.0.2.0/24"}, "excluded"),
    ({"INSPACE_EXCEPT": ":443,192.0.2.0/24"}, None),
    ({"INSPACE_EXCEPT": "198.18.0.0/16:80,[2001:db8::]/32"}, "excluded"),
    ({"INSPACE_ONLY": ":80", "INSPACE_EXCEPT": ":80"}, "excluded"),
    ({"INSPACE_MODE": "off"}, "off"),
    ({"INSPACE_REQUIRE": "1"}, None),
], ids=str)
def test_settings_choose_the_peers_to_try(net, family, env, reason):
    client, server = net.pair()
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    assert curl(client, nginx.url("/", family), env=env).output == PAGE
    if reason:
        assert_ordinary(client, count=1, reason=reason)
        assert not capture.segments(kind="SYN-U")
    else:
        assert_upgraded(client, server, count=1)


def test_require_fails_before_a_legacy_server_accepts(net):
    client, server = net.pair()
    nginx, capture = Nginx(server), client.capture()
    fetch = curl(client, "--verbose", nginx.url(), env={"INSPACE_REQUIRE": "1"}, check=False)
    assert fetch.returncode == 7 and "Protocol not supported" in fetch.error_text
    assert {segment.kind for segment in capture.segments(dport=80)} <= {"SYN", "SYN-U", "RST"}


def test_an_explicit_local_port_stays_plain_where_the_kernel_cannot_send_a_syn_u(net):
    client, server = net.pair()
    client.sysctl("net.ipv4.tcp_fastopen", 0)
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    assert curl(client, "--local-port", "4321", nginx.url()).output == PAGE
    assert_ordinary(client, count=1, reason="explicit-port")
    assert [(s.kind, s.sport) for s in capture.segments(flags="S")] == [("SYN", 4321)]


@pytest.mark.root
def test_a_program_needs_only_access_to_the_daemons_socket(net):
    client, server = net.pair()
    nginx = Nginx(server, wrapped=True)
    assert curl(client, nginx.url(), user=1234).output == PAGE
    assert_ordinary(client, count=1, reason="no-permission")

    client.log.clear()
    os.chown(client.socket_path, -1, 4321)
    client.socket_path.chmod(0o660)
    assert curl(client, nginx.url(), user=1234, extra_groups=[4321]).output == PAGE
    assert_upgraded(client, count=1)


def test_a_connect_that_the_daemon_declines_times_out_as_the_kernels_does(net):
    def dial(address):
        with socket.socket() as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", 1, 0))
            return [sock.connect_ex((address, 80)) for _ in range(2)]

    client, server = net.pair(daemons=False)
    client.start_daemon(config="enabled = no")
    server.nft("table inet hold { chain input { type filter hook input priority 0; "
               "tcp dport 80 drop; }; }")
    for wrapped in False, True:
        assert client.call(dial, server.ip(), wrapped=wrapped) == [errno.EINPROGRESS,
                                                                   errno.EALREADY]
    assert_ordinary(client, count=1, reason="host-off")

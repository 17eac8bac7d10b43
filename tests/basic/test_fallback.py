"""When curl and nginx stay on plain TCP, and what they say about it."""

import os
import pty
import signal

import pytest

from harness import assert_ordinary, assert_upgraded
from harness.process import readable
from harness.web import PAGE, Nginx, curl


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
    assert_ordinary(client, count=1)


@pytest.mark.parametrize("name, value, valid", [
    ("INSPACE_MODE", "sideways", "handshake"),
    ("INSPACE_HANDSHAKE", "firm", "explicit"),
    ("INSPACE_PREFER", "both", "latency"),
    ("INSPACE_LAYOUT", "middle", "tail"),
    ("INSPACE_OPTIONS", "254.1a2b:xyz", "HEX"),
    ("INSPACE_ONLY", "198.18.0.0/99", "PORT"),
    ("INSPACE_EXCEPT", "a\nb", "PORT"),
    ("INSPACE_REQUIRE", "perhaps", "1"),
])
def test_a_malformed_variable_gets_one_line(net, name, value, valid):
    client, server = net.pair()
    fetch = curl(client, Nginx(server, wrapped=True).url(), env={name: value})
    assert fetch.output == PAGE
    [line] = fetch.error_text.splitlines()
    assert name in line and valid in line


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


def test_an_explicit_local_port_turns_inner_space_off(net):
    client, server = net.pair()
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

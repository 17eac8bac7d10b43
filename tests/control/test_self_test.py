"""The daemon's connection to itself, and what it does while that fails."""

import errno
import json
import os
import signal
import socket

import pytest

from harness import assert_ordinary, assert_upgraded, build, build_path, wait_until
from harness.web import PAGE, Nginx, curl

PASSED = {"passed": True, "step": None, "error": None}
SO_ATTACH_FILTER, TCP_REPAIR, TCP_REPAIR_OPTIONS, IP_LOCAL_PORT_RANGE = 26, 19, 22, 51
NO_EFFECT = 0
SYN_US = "tcp flags == syn meta length > 64"


def status(host):
    return json.loads(host.inspace("status", "--json").text)


def start_refused(host, level, option, error):
    prefix = [build_path("tests/control/refusing-kernel"), str(level), str(option), str(error)]
    return host.start_daemon(prefix=prefix)


def firewall_loopback(host, match, verdict="drop"):
    host.nft(f"""table inet loopback {{
        chain in {{ type filter hook prerouting priority 0; iif lo {match} {verdict}; }}
    }}""")


def assert_failed_at(host, step):
    verdict = status(host)["self_test"]
    assert (verdict["passed"], verdict["step"]) == (False, step), verdict
    assert f"failed at step {step}: {verdict['error']}" in host.daemon.error_text
    text = host.inspace("status").text
    assert f"failed at step {step}" in text and verdict["error"] in text
    return verdict["error"]


def test_it_passes_and_leaves_no_trace(net):
    host = net.host("host")
    capture = host.capture("lo")
    host.start_daemon()
    capture.wait(kind="SYN/ACK-U")
    assert len({s.sport for s in capture.wait(lambda s: len(s.data) == 256, count=2)}) == 2

    report = status(host)
    assert report["self_test"] == PASSED
    assert not any(report["counters"].values())
    assert (report["fallbacks"], report["failures"], report["whitelist"]["entries"]) == ({}, {}, 0)
    assert host.daemon.error_text == ""
    assert host.run(["ss", "-Htan"]).text == ""
    assert "Self-test    passed" in host.inspace("status").text


@pytest.mark.parametrize("config", ["enabled = no", "exclude = 127.0.0.0/8", "half-open = 1"])
def test_no_setting_fails_it(net, config):
    host = net.host("host")
    host.start_daemon(config=config)
    assert status(host)["self_test"] == PASSED


@pytest.mark.parametrize("step, level, option, error", [
    ("listen", socket.SOL_SOCKET, SO_ATTACH_FILTER, NO_EFFECT),
    ("port", socket.IPPROTO_TCP, TCP_REPAIR, errno.EPERM),
    ("syn-ack-u", socket.IPPROTO_TCP, TCP_REPAIR_OPTIONS, errno.ENOPROTOOPT),
    ("hand-off", socket.IPPROTO_IP, IP_LOCAL_PORT_RANGE, NO_EFFECT),
])
def test_it_names_the_step_that_the_kernel_fails(net, step, level, option, error):
    host = net.host("host")
    start_refused(host, level, option, error)
    text = assert_failed_at(host, step)
    assert error == NO_EFFECT or text.endswith(os.strerror(error))


@pytest.mark.parametrize("step, match", [
    ("loopback", ""),
    ("syn-u", SYN_US),
    ("accept", "tcp flags == ack"),
    ("client-data", "meta length > 256"),
    ("server-data", "ct direction reply meta length > 256"),
])
def test_it_names_the_step_whose_packets_are_lost(net, step, match):
    host = net.host("host")
    firewall_loopback(host, match)
    host.start_daemon()
    assert_failed_at(host, step)


@pytest.mark.parametrize("verdict", ["drop", "reject"])
def test_it_uses_ipv6_where_ipv4_is_firewalled(net, verdict):
    host = net.host("host")
    firewall_loopback(host, "ip protocol tcp", verdict)
    host.start_daemon()
    assert status(host)["self_test"] == PASSED


def test_it_passes_on_a_slow_loopback(net):
    host = net.host("host")
    if host.run("tc qdisc add dev lo root netem delay 50ms".split(), check=False).returncode:
        host.run("tc qdisc add dev lo root tbf rate 40kbit burst 400 limit 9000".split())
    host.start_daemon()
    assert status(host)["self_test"] == PASSED


def test_a_pause_does_not_fail_it(net):
    """The daemon is stopped while it waits for a lost SYN-U's answer, for longer than it waits."""
    host = net.host("host")
    firewall_loopback(host, SYN_US)
    capture = host.capture("lo")
    daemon = host.start_daemon(wait=False)
    capture.wait(kind="SYN-U")
    daemon.send_signal(signal.SIGSTOP)
    host.nft("flush ruleset")
    host.run(["sleep", "1.5"])
    daemon.send_signal(signal.SIGCONT)
    daemon.wait_ready()
    assert status(host)["self_test"] == PASSED and daemon.error_text == ""


def test_a_client_sends_no_syn_u_after_a_failure(net):
    client, server = net.pair(daemons=False)
    server.start_daemon()
    start_refused(client, socket.IPPROTO_TCP, TCP_REPAIR_OPTIONS, errno.EINVAL)
    nginx, capture = Nginx(server, wrapped=True), client.capture()

    assert curl(client, nginx.url("/")).output == PAGE
    assert_ordinary(client, count=1, reason="self-test-failed")
    required = client.call(lambda address: socket.socket().connect_ex(address),
                           (server.ip(), 80), wrapped=True, env={"INSPACE_REQUIRE": "1"})
    assert required == errno.EPROTONOSUPPORT
    probe = client.inspace("probe", "--json", server.endpoint(80), check=False)
    assert probe.returncode != 0 and json.loads(probe.text)["reason"] == "self-test-failed"

    assert len(capture.wait(kind="SYN")) == 1 and not capture.segments(kind="SYN-U")
    assert status(client)["whitelist"]["entries"] == 0


def test_a_forwarder_sends_no_syn_u_after_a_failure(net):
    client, middle, target = net.host("client", daemon=True), net.host("middle"), net.host("target")
    net.link(middle, target)
    net.link(client, middle)
    start_refused(middle, socket.IPPROTO_TCP, TCP_REPAIR_OPTIONS, errno.EINVAL)
    Nginx(target)
    capture = target.capture()
    forwarder = middle.start([build.CLI, "forward", "8080", target.endpoint(80)])
    forwarder.wait_for_output("self-test")
    address = middle.run(["ip", "-j", "-4", "address", "show", "eth1"]).text
    url = f"http://{json.loads(address)[0]['addr_info'][0]['local']}:8080/"

    assert curl(client, url).output == PAGE
    assert_ordinary(client, count=1, reason="legacy")
    assert capture.wait(kind="SYN") and not capture.segments(kind="SYN-U")


def test_a_listener_is_upgraded_once_lo_comes_up(net):
    client, server = net.pair(daemons=False)
    server.configure("link set lo down")
    client.start_daemon()
    server.start_daemon()
    assert_failed_at(server, "loopback")
    nginx = Nginx(server, wrapped=True)
    server.log.wait("listen", reason="self-test-failed")

    server.configure("link set lo up")
    server.log.wait("listen", outcome="upgraded")
    assert "self-test has passed" in server.daemon.error_text
    assert curl(client, nginx.url("/")).output == PAGE
    assert_upgraded(client, server, count=1)


def test_a_reload_tries_again_unseen_by_watchers(net):
    host = net.host("host")
    firewall_loopback(host, SYN_US)
    daemon = host.start_daemon()
    watch = host.start([build.CLI, "watch", "--json", "--count=1"]).wait_for_output("atching")

    host.nft("flush ruleset")
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: "reloaded" in daemon.error_text)
    assert daemon.error_text.index("self-test has passed") < daemon.error_text.index("reloaded")
    host.call(lambda: socket.socket().connect_ex(("127.0.0.1", 9)), wrapped=True)
    assert json.loads(watch.finish().text)["peer"] == "127.0.0.1:9"

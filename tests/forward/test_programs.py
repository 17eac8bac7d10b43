"""Wrapped programs on both sides of `inspace forward`."""

import json
import random
import socket
import struct

import pytest

from harness import assert_ordinary, assert_upgraded, build, tell, wait_until

SOL_INSPACE, INSPACE_SEND = 0x4953, 11
REQUEST = random.Random(1).randbytes(300_000)


def reverse(count=1, fast_open=False):
    listener = socket.create_server(("", 80), family=socket.AF_INET6, dualstack_ipv6=True)
    if fast_open:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 16)
    tell("listening")
    for _ in range(count):
        with listener.accept()[0] as connection:
            connection.sendall(connection.makefile("rb").read()[::-1])


def ask(address, request, options=b""):
    with socket.create_connection(address) as connection:
        connection.sendall(request[:1000])
        if options:
            connection.setsockopt(SOL_INSPACE, INSPACE_SEND, options)
        connection.sendall(request[1000:])
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


def ask_with_fast_open(address):
    with socket.socket() as connection:
        connection.sendto(b"request", socket.MSG_FASTOPEN, address)
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile("rb").read()


def exchange(hosts, env, target_env=None, target_wrapped=True, options=b""):
    server = hosts.target.spawn(reverse, wrapped=target_wrapped, env=target_env)
    server.hear()
    reply = hosts.client.call(ask, hosts.address, REQUEST, options, wrapped=True, env=env)
    assert reply == REQUEST[::-1]
    server.result()


def options_seen(host):
    return [(event["place"], event["offset"], event["data"])
            for event in host.log.events("option") if event["kind"] == 200]


def test_inner_options_cross_from_end_to_end(row, family):
    hosts = row(family, target_family=10 - family)
    exchange(hosts, {"INSPACE_OPTIONS": ",".join(["200:" + "ab" * 250] * 4)},
             {"INSPACE_OPTIONS": "200:c0ffee"}, options=struct.pack("BB2s", 200, 4, b"hi"))
    assert_upgraded(hosts.client, hosts.target, count=1)
    assert options_seen(hosts.target) == \
        [("suffix", 0, "ab" * 250)] * 4 + [("stream", 1000, "6869")]
    assert options_seen(hosts.client) == [("suffix", 0, "c0ffee")]
    status = json.loads(hosts.middle.inspace("status", "--json").text)
    assert status["counters"]["handshakes_forwarded"] == 1


@pytest.mark.parametrize("env", [
    {"INSPACE_HANDSHAKE": "explicit"}, {"INSPACE_LAYOUT": "tail"}, {"INSPACE_MODE": "handshake"},
    {"INSPACE_OPTIONS": "2:0200,3:02"},
], ids=["explicit", "tail", "switch", "inner-mss-and-scale"])
@pytest.mark.parametrize("config", ["", "cookie-threshold = 0"], ids=["stateful", "cookies"])
def test_every_variant_crosses(row, env, config):
    hosts = row()
    hosts.target.daemon.stop()
    hosts.target.start_daemon(config=config)
    exchange(hosts, env)
    assert_upgraded(hosts.client, hosts.target, count=1)
    status = json.loads(hosts.target.inspace("status", "--json").text)
    assert status["counters"]["cookies_accepted"] == (1 if config else 0)


@pytest.mark.parametrize("handshake", ["implicit", "explicit"])
def test_a_legacy_target_sees_one_ordinary_connection(row, handshake):
    hosts = row()
    capture = hosts.target.capture()
    exchange(hosts, {"INSPACE_HANDSHAKE": handshake}, target_wrapped=False)
    assert_ordinary(hosts.client, reason="legacy")
    loser = capture.wait(kind="SYN-U")[0].sport
    assert {segment.kind for segment in capture.segments(sport=loser)} == {"SYN-U", "RST"}


def test_fast_open_crosses(row):
    hosts = row()
    for host in hosts.client, hosts.target:
        host.sysctl("net.ipv4.tcp_fastopen", 3)
    capture = hosts.target.capture()
    hosts.target.spawn(reverse, 2, True, wrapped=True).hear()
    for _ in range(2):
        assert hosts.client.call(ask_with_fast_open, hosts.address, wrapped=True) == b"tseuqer"
    assert_upgraded(hosts.client, hosts.target, count=2)
    assert capture.segments(kind="SYN-U")[-1].syn_data.payload == b"request"


@pytest.mark.impatient
def test_a_distant_target_is_upgraded_once_the_client_has_learned_of_it(row):
    hosts = row(rtt=0.3)
    hosts.target.spawn(reverse, 2, wrapped=True).hear()
    assert hosts.client.call(ask, hosts.address, b"ab", wrapped=True) == b"ba"
    assert_ordinary(hosts.client)

    wait_until(lambda: "upgraded" in hosts.client.inspace("whitelist", "list").text, "the lesson")
    hosts.client.log.clear()
    assert hosts.client.call(ask, hosts.address, b"cd", wrapped=True) == b"dc"
    assert_upgraded(hosts.client, count=1)


def test_two_forwarders_and_both_ends_can_share_a_host(net):
    host = net.host("host", daemon=True)
    for listen, target in ("82", "[::1]:81"), ("[::1]:81", "127.0.0.1:80"):
        host.start([build.CLI, "forward", listen, target]).wait_for_output("Forwarding")
    host.spawn(reverse, 200, wrapped=True).hear()

    def ask_many():
        return [ask(("127.0.0.1", 82), b"%d" % number) for number in range(200)]

    replies = host.call(ask_many, wrapped=True)
    assert replies == [(b"%d" % number)[::-1] for number in range(200)]
    assert_upgraded(host, count=400)

"""Unmodified programs under `trusted`: nothing in the clear, and no more flights than plain TCP."""

import itertools
import socket

import pytest

from encryption.hosts import CLIENT, SERVER, introduce
from harness import hear, option, postgres, tell
from harness.packet import MODULUS
from harness.web import LARGE, PAGE, Nginx, curl

SECRET = "a-secret-of-the-clients"


def flights(capture, port):
    """Who sent each run of SYNs and new data, over all connections to `port`."""
    speakers, sent_up_to = [], {}
    for segment in capture.segments(lambda s: port in (s.sport, s.dport)):
        flow = segment.sport, segment.dport
        is_new = 0 < (segment.end - sent_up_to.get(flow, segment.seq)) % MODULUS < MODULUS // 2
        if is_new and ("S" in segment.flags or segment.data):
            sent_up_to[flow] = segment.end
            speakers.append("server" if segment.sport == port else "client")
    return [speaker for speaker, _ in itertools.groupby(speakers)]


def wire(capture, port):
    """Both directions of each connection to `port`, and the data of its SYNs."""
    syns = capture.segments(lambda s: "S" in s.flags and port in (s.sport, s.dport))
    return b"".join(syn.data + capture.stream(syn) for syn in syns)


@pytest.fixture
def compare(net):
    """Runs `exchange` on plain TCP and under `trusted`, on a port each. It returns plaintexts."""
    client, server = net.pair()
    keys = introduce(client, server)

    def run(exchange):
        capture = client.capture()
        texts = exchange(client, server, 7001, {"wrapped": False}, {"wrapped": False})
        assert exchange(client, server, 7002, CLIENT, SERVER) == texts

        plain, encrypted = wire(capture, 7001), wire(capture, 7002)
        assert len(encrypted) > len(plain)
        for text in texts:
            assert text in plain and text not in encrypted
        assert flights(capture, 7002) == flights(capture, 7001)
        assert flights(capture, 7002)[:4] == ["client", "server", "client", "server"]

        for host, event, peer in (client, "connect", "server"), (server, "accept", "client"):
            [record] = host.log.wait(event)
            assert (record["encrypted"], record["name"], record["key"]) == (True, peer, keys[peer])
        assert server.log.events("accept")[0]["peer"] == client.log.events("connect")[0]["local"]
    return run


def test_curl_and_nginx(compare, family):
    def exchange(client, server, port, as_client, as_server):
        nginx = Nginx(server, port, **as_server)
        urls = nginx.url(f"/?{SECRET}", family), nginx.url("/large", family)
        assert curl(client, *urls, **as_client).output == PAGE + LARGE
        assert nginx.requests()[0][0] == client.ip(family)
        return [SECRET.encode(), b"HTTP/1.1", PAGE, LARGE[:16], LARGE[500_000:500_016], LARGE[-16:]]

    compare(exchange)


def test_redis(compare, family):
    def exchange(client, server, port, as_client, as_server):
        server.start(["redis-server", "--port", port, "--protected-mode", "no", "--save", ""],
                     **as_server).wait_for_output("Ready to accept")
        answers = client.run(["redis-cli", "-h", server.ip(family), "-p", port], **as_client,
                             input=f"set word {SECRET}\nget word\nclient info\n").text
        assert answers.startswith(f"OK\n{SECRET}\n")
        assert f" addr={client.endpoint('', family)}" in answers
        return [SECRET.encode(), b"+OK\r\n", b" laddr="]

    compare(exchange)


@pytest.mark.slow
@pytest.mark.root
def test_psql_and_postgresql(compare, family):
    def exchange(client, server, port, as_client, as_server):
        database = postgres.start(server, port, family, **as_server)
        row = client.run(
            [postgres.program("psql"), "-h", server.ip(family), "-p", port, "-U", "test", "-Atc",
             f"select upper('{SECRET}'), inet_client_addr()", "postgres"], **as_client).text
        assert row == f"{SECRET.upper()}|{client.ip(family)}\n"
        database.stop()
        return [SECRET.encode(), SECRET.upper().encode(), b"server_version"]

    compare(exchange)


def test_the_first_write_does_not_wait_for_message_3_to_be_acknowledged(net):
    """Nagle's algorithm would make it, and no flight would show that. A busy client may be late."""
    def serve():
        with socket.create_server(("", 80)) as listener:
            tell()
            while connection := listener.accept()[0]:
                connection.sendall(connection.recv(99))

    def ask(address):
        for _ in range(5):
            with socket.create_connection((address, 80)) as connection:
                connection.sendall(b"request")
                assert connection.recv(99) == b"request"

    client, server = net.pair(rtt=0.1)
    introduce(client, server)
    server.spawn(serve, **SERVER).hear()
    capture = client.capture()
    client.call(ask, server.ip(), **CLIENT)

    assert len(client.log.events("connect", encrypted=True)) == 5
    openings = [
        [(s.kind, s.dport == 80) for s in capture.segments() if port in (s.sport, s.dport)][:4]
        for port in {syn.sport for syn in capture.segments(kind="SYN-U")}]
    assert [("SYN-U", True), ("SYN/ACK-U", False), ("DATA", True), ("DATA", True)] in openings


def test_options_in_the_stream_are_encrypted_too(net):
    def serve():
        with socket.create_server(("", 80)) as listener:
            tell()
            return listener.accept()[0].makefile("rb").read()

    def send(address, options):
        with socket.create_connection((address, 80)) as connection:
            connection.sendall(b"before ")
            connection.setsockopt(0x4953, 11, options)  # SOL_INSPACE, INSPACE_SEND
            connection.sendall(b"after")
            connection.shutdown(socket.SHUT_WR)
            hear()

    client, server = net.pair()
    introduce(client, server)
    capture, serving = client.capture(), server.spawn(serve, **SERVER)
    serving.hear()
    client.spawn(send, server.ip(), option(200, SECRET.encode()), **CLIENT)
    assert serving.result() == b"before after"
    [received] = server.log.events("option")
    assert (received["text"], received["offset"]) == (SECRET, len("before "))
    assert wire(capture, 80) and SECRET.encode() not in wire(capture, 80)

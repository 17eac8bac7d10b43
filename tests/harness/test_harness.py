"""The harness itself, against the kernel's plain TCP and the wire profile's examples."""

import os
import socket
import time

import pytest

from harness import Frame, Network, SynData, assert_upgraded, decode_frames, hear, option, tell
from harness import wait_until


def test_layouts_match_the_wire_profile():
    syn = SynData(option(200, b"ab"), option(201, b"c"), b"hi")
    assert bytes(syn) == bytes.fromhex("d96e85b3 0002000a 76c80004 c8046162 c9036301 6869")
    assert SynData.decode(bytes(syn)) == SynData(b"\xc8\x04ab", b"\xc9\x03c\x01", b"hi")
    assert SynData.decode(bytes(syn) + b"!") is None
    stream = bytes.fromhex("00020001 6869 00000002 00000002 6869")
    assert decode_frames(stream) == [Frame(b"hi"), Frame(b"hi", jumbo=True)]
    assert b"".join(map(bytes, decode_frames(stream))) == stream


def test_functions_run_across_a_router_and_are_captured(net, family):
    client, router, server = net.routed(daemons=False)
    capture = router.capture()
    address = server.ip(family)

    def serve():
        listener = socket.create_server(("", 80), family=socket.AF_INET6, dualstack_ipv6=True)
        tell()
        listener.accept()[0].sendall(hear())

    job = server.spawn(serve)
    job.hear()
    job.tell(b"hello")
    assert client.call(lambda: socket.create_connection((address, 80)).recv(9)) == b"hello"
    assert capture.stream(capture.wait(kind="SYN/ACK")[0]) == b"hello"


def test_a_failure_on_a_host_reaches_the_test(net):
    def fail(value):
        assert value == 2

    with pytest.raises(AssertionError, match="1 == 2"):
        net.host("alone").call(fail, 1)


@pytest.mark.root
def test_a_function_runs_as_another_user(net):
    assert net.host("alone").call(lambda: (os.getuid(), os.getgroups()), user=1234) == (1234, [])


def test_a_raw_peer_talks_to_the_kernel(net, family):
    client, server = net.pair(daemons=False)
    listener, peer = server.listen(80), client.raw_peer()
    peer.syn(server.ip(family), 80, bad_checksum=True)
    peer.expect_none()
    peer.syn(server.ip(family), 80)
    peer.send(peer.expect("SYN/ACK").reply("PA", data=b"hello"))
    with listener.accept()[0] as connection:
        assert connection.recv(9) == b"hello"


def test_a_raw_peer_sends_icmp_errors(net, family):
    client, server = net.pair(daemons=False)
    peer = server.raw_peer(80)
    job = client.spawn(socket.create_connection, (server.ip(family), 80))
    peer.send_icmp(peer.expect("SYN"), *{4: (3, 1), 6: (1, 3)}[family])
    with pytest.raises(OSError, match="No route to host"):
        job.result()


def shout(segment):
    return segment.replace(data=segment.data.upper())


@pytest.mark.parametrize("rule, expected", [(None, b"hello"), (shout, b"HELLO")])
def test_a_link_delays_and_rewrites(net, family, rule, expected):
    client, server = net.pair(daemons=False, rtt=0.04, rule=rule)
    listener = server.listen(80)
    start = time.monotonic()
    client.connect(server.ip(family), 80).sendall(b"hello")
    assert time.monotonic() - start >= 0.04
    with listener.accept()[0] as connection:
        assert connection.recv(9) == expected


def test_a_fallback_is_not_taken_for_an_upgrade(net):
    host = net.host("alone")
    host.log.path.write_text('{"event": "connect", "outcome": "ordinary"}\n')
    with pytest.raises(AssertionError, match="ordinary"):
        assert_upgraded(host)


def test_nothing_is_left_behind():
    with Network() as network:
        orphan = int(network.host("alone").run(["sh", "-c", "setsid sleep 60 & echo $!"]).text)
    assert wait_until(lambda: not os.path.exists(f"/proc/{orphan}/ns/net"))
    assert not network.directory.exists()

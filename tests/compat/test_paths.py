"""What shows only on a path: urgent data on the wire, and the health of a handed-off socket."""
import random
import select
import socket
import struct

import pytest

from harness import assert_upgraded, tell

PORT = 7000


def accept_one():
    with socket.create_server(("::", PORT), family=socket.AF_INET6, dualstack_ipv6=True) as server:
        tell("listening")
        return server.accept()[0]


def read_to_end(sock):
    return b"".join(iter(lambda: sock.recv(1 << 20), b""))


def converse(client, server, connected, accepted, family=4, wrapped=True):
    """Runs a function at each end of a connection, and returns both results."""
    address = server.ip(family)
    serving = server.spawn(lambda: accepted(accept_one()), wrapped=wrapped)
    serving.hear()
    result = client.call(lambda: connected(socket.create_connection((address, PORT))),
                         wrapped=wrapped, timeout=60)
    return result, serving.result()


@pytest.mark.parametrize("inline", [0, 1])
@pytest.mark.unencrypted  # there the Urgent option decides, not URG
def test_urgent_data_is_in_line_once_a_router_clears_urg(net, inline):
    pieces = [b"plain", b"!", b"short!", random.Random(0).randbytes(200_000), b"end"]

    def send(sock):
        sock.recv(1)
        for piece in pieces:
            sock.sendall(piece, 0 if piece in (b"plain", b"end") else socket.MSG_OOB)
        sock.close()

    def receive(sock):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, inline)
        sock.send(b"?")
        data, urgent = b"", False
        while True:
            urgent |= bool(select.select([sock], [], [sock])[2])
            if not (piece := sock.recv(1000)):
                return data, urgent
            data += piece

    # Not with nftables, whose `tcp flags set` leaves URG in place on Linux 7.3.
    def clear_urg(segment):
        if "U" in segment.flags:
            cleared.append(segment)
        return segment.replace(flags=segment.flags.replace("U", ""), urgent=0)

    client, server = net.pair(rule=clear_urg)
    for wrapped in False, True:
        cleared = []
        _, (data, urgent) = converse(client, server, send, receive, wrapped=wrapped)
        assert data == b"".join(pieces) and not urgent
        assert cleared
    assert_upgraded(client, server, count=1)


@pytest.mark.unencrypted  # there it follows the trailer
def test_the_urgent_pointer_follows_the_urgent_octet(net):
    """RFC 6093 §4. Frame headers are in sequence space, so the pointer counts them."""
    def receive(sock):
        select.select([], [], [sock])
        return sock.recv(1, socket.MSG_OOB)

    client, server = net.pair()
    capture = client.capture()
    _, received = converse(client, server, lambda sock: sock.send(b"abc!", socket.MSG_OOB), receive)
    segment = capture.wait(lambda segment: "U" in segment.flags)[0]
    assert segment.data[segment.urgent - 1:segment.urgent] == received == b"!"
    assert_upgraded(client, server, count=1)


def tcp_counters(host):
    names, values = host.proc_net("netstat").splitlines()[:2]
    return dict(zip(names.split()[1:], map(int, values.split()[1:])))


def test_timestamps_carry_on_from_the_handshake(net, family):
    def ask(sock):
        for _ in range(5):
            sock.send(b"?")
            sock.recv(1)

    def answer(sock):
        while sock.recv(1):
            sock.send(b"!")

    client, server = net.pair(rtt=0.01)
    capture = client.capture()
    converse(client, server, ask, answer, family)
    port = capture.wait(kind="SYN-U")[0].sport
    for direction in {"sport": port}, {"dport": port}:
        clocks = [struct.unpack("!II", segment.option(8))[0]
                  for segment in capture.segments(**direction) if segment.kind != "RST"]
        elapsed = [(clock - clocks[0]) % 2**32 for clock in clocks]
        assert len(elapsed) > 5 and max(elapsed) < 60_000
    assert [tcp_counters(host)["PAWSEstab"] for host in (client, server)] == [0, 0]
    assert_upgraded(client, server, count=1)


def test_buffers_tune_themselves_on_a_long_path(net):
    def exchange(first):
        def buffers(sock):
            return [sock.getsockopt(socket.SOL_SOCKET, name)
                    for name in (socket.SO_RCVBUF, socket.SO_SNDBUF)]

        def run(sock):
            before = buffers(sock)
            for sends in first, not first:
                if sends:
                    sock.sendall(bytes(8_000_000))
                    sock.shutdown(socket.SHUT_WR)
                else:
                    assert len(read_to_end(sock)) == 8_000_000
            return [after > 2 * size for size, after in zip(before, buffers(sock))]
        return run

    client, server = net.pair(rtt=0.04)
    assert converse(client, server, exchange(True), exchange(False)) == ([True] * 2, [True] * 2)
    assert_upgraded(client, server, count=1)

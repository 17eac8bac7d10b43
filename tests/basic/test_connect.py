"""connect as a program sees it (§4.3), while a script plays the server."""

import errno
import itertools
import os
import select
import socket

import pytest

from harness import Frame, SynData, assert_ordinary, assert_upgraded, hear, tell

PORT = 80
ICMP_NO_ROUTE = {4: (3, 0), 6: (1, 0)}


def in_poll(sock, timeout):
    poller = select.poll()
    poller.register(sock, select.POLLIN | select.POLLOUT)
    return [events for _, events in poller.poll(timeout * 1000)]


def in_select(sock, timeout):
    return [len(ready) for ready in select.select([sock], [sock], [sock], timeout) if ready]


def in_epoll(sock, timeout):
    with select.epoll() as epoll:
        epoll.register(sock, select.EPOLLIN | select.EPOLLOUT | select.EPOLLET)
        return [events for _, events in epoll.poll(timeout)]


def new_socket(address):
    return socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)


def connect_without_blocking(address, wait, plain):
    with new_socket(address) as sock:
        sock.setblocking(False)
        tell((sock.connect_ex((address, PORT)), wait(sock, 0)))
        events = wait(sock, 30)
        if plain:  # the kernel raises its events one by one, under a lock that this takes
            sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)
            events = wait(sock, 0)
        return events, [sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) for _ in range(2)]


def answer_with(outcome, peer, syn):
    if outcome == "accepted":
        peer.syn_ack(syn, SynData() if syn.data else None)
    elif outcome == "refused":
        peer.send(syn.reply("RA"))
    else:
        peer.send_icmp(syn, *ICMP_NO_ROUTE[6 if ":" in syn.src else 4])


@pytest.mark.parametrize("wait, family", [(in_poll, 4), (in_select, 4), (in_epoll, 6)])
@pytest.mark.parametrize("outcome, error", [
    ("accepted", 0), ("refused", errno.ECONNREFUSED), ("unreachable", errno.ENETUNREACH),
])
def test_a_non_blocking_connect_ends_as_the_kernels_does(net, family, wait, outcome, error):
    client, server = net.pair()
    peer, seen = server.raw_peer(PORT), []
    for kinds in ["SYN"], ["SYN-U", "SYN"]:
        job = client.spawn(connect_without_blocking, server.ip(family), wait, kinds == ["SYN"],
                           wrapped="SYN-U" in kinds)
        assert job.hear() == (errno.EINPROGRESS, []), "it returns before any answer"
        for kind in kinds:
            answer_with(outcome, peer, peer.expect(kind))
        seen.append(job.result())
        while peer.pending(flags="S"):
            peer.expect(flags="S")

    assert seen[1] == seen[0] and seen[0][1] == [error, 0]
    assert [r["outcome"] for r in client.log.connections()] == ["failed" if error else "upgraded"]


def connect_and_read(address):
    with new_socket(address) as sock:
        sock.connect((address, PORT))
        tell(sock.getsockname()[1])
        return sock.recv(100)


@pytest.mark.parametrize("order", itertools.permutations(["SYN-U", "SYN"]), ids="+".join)
@pytest.mark.parametrize("upgraded", [True, False], ids=["upgraded", "legacy"])
def test_answers_in_either_order(net, family, upgraded, order):
    def answer(syn):
        data = SynData() if upgraded and syn.data else None
        return syn.reply("SA", seq=5000, ack=syn.end if data else syn.seq + 1,
                         data=bytes(data or b""))

    def server_side(segment):
        if segment.flags == "S":
            syns[segment.kind] = segment
            return [answer(syns[kind]) for kind in order if len(syns) == 2]
        if segment.kind == "ACK" and segment.ack == answer(syns[winner]).end:
            return segment.reply("PA", data=bytes(Frame(b"hello")) if upgraded else b"hello")

    syns, (winner, loser) = {}, ("SYN-U", "SYN") if upgraded else ("SYN", "SYN-U")
    client, server = net.pair(rule=server_side)
    capture = client.capture()
    job = client.spawn(connect_and_read, server.ip(family), wrapped=True)
    assert (job.hear(), job.result()) == (syns[winner].sport, b"hello")
    (assert_upgraded if upgraded else assert_ordinary)(client, count=1)
    capture.wait(kind="RST", sport=syns[loser].sport)
    assert {s.kind for s in capture.segments(sport=syns[loser].sport)} == {loser, "RST"}


@pytest.mark.parametrize("blocking", [False, True], ids=["non-blocking", "blocking"])
def test_getsockname_does_not_wait_for_a_silent_server_and_stays_true(net, blocking):
    def name_early(address):
        with socket.socket() as sock:
            sock.setblocking(False)
            sock.connect_ex((address, PORT))
            sock.setblocking(blocking)
            tell(sock.getsockname())
            select.select([], [sock], [])
            return sock.getsockname()

    client, server = net.pair()
    peer = server.raw_peer(PORT)
    job = client.spawn(name_early, server.ip(), wrapped=True)
    name = job.hear()
    peer.syn_ack(peer.expect("SYN-U"), SynData())
    syn = peer.expect("SYN")
    peer.syn_ack(syn)
    assert name == job.result() == (syn.src, syn.sport)
    assert_ordinary(client, count=1, reason="port-needed")


def test_other_descriptors_pass_straight_through(net):
    def use_others(address):
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.connect((address, PORT))
            udp.send(b"datagram")
        with socket.socket(socket.AF_UNIX) as local:
            local.connect("local")
            local.sendmsg([b"local ", b"stream"])
        os.writev(1, [b"a ", b"file"])
        hear()

    client, server = net.pair()
    udp, local = server.socket(kind=socket.SOCK_DGRAM), client.socket(socket.AF_UNIX)
    udp.bind(("", PORT))
    local.bind(str(client.directory / "local"))
    local.listen()
    udp.settimeout(30)
    job = client.spawn(use_others, server.ip(), wrapped=True)
    job.tell()
    job.result()
    assert udp.recv(100) == b"datagram"
    assert net.enter(local.accept()[0]).recv(100) == b"local stream"
    assert (job.output, client.log.events()) == (b"a file", [])

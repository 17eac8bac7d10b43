"""SYN-Us that are never completed, from a test host of their own."""

import re
import socket
import time
from pathlib import Path

import pytest

from harness import Segment, SynData, option, wait_until
from harness.peer import syn_options
from server.scene import COOKIE_ROOM, PORT, cookie_in, echo_of

ROOMY = SynData(suffix=COOKIE_ROOM)


def test_in_a_flood_no_reply_outgrows_its_request_or_is_repeated(scene):
    listener = scene.listen(backlog=8, suffix=option(200, b"ours"))
    for _ in range(100):
        scene.syn(ROOMY)
    wait_until(lambda: scene.peer.pending(lambda segment: segment.dport == 40099))

    requests = {}
    for _ in range(25):
        for data in [SynData(), ROOMY, SynData(suffix=option(201, bytes(200)) + COOKIE_ROOM)] * 4:
            syn = scene.syn(data)
            requests[syn.sport] = syn
        time.sleep(0.05)
    replies = scene.peer.pending(lambda segment: segment.dport in requests)
    assert len(replies) == len({reply.dport for reply in replies}) > 100
    assert all(len(bytes(reply)) <= len(bytes(requests[reply.dport])) for reply in replies)
    wait_until(lambda: scene.counter("half_open") == 0)

    scene.peer.send(echo_of(replies[-1]))
    listener.accept()
    wait_until(lambda: not cookie_in(scene.answer(scene.syn(ROOMY))), "the pressure to pass")


def test_a_flood_on_one_listener_leaves_the_others_their_state(scene):
    scene.configure("half-open = 40\ncookie-threshold = 20")
    scene.listen(backlog=1000)
    scene.listen(sock=scene.bound(port=81))
    for _ in range(50):
        last = scene.syn(ROOMY)
    assert cookie_in(scene.answer(last))
    assert not cookie_in(scene.answer(scene.syn(ROOMY, port=81)))
    assert scene.counter("half_open") == 21


def fetch(address):
    with socket.create_connection((address, PORT), 20) as sock:
        sock.sendall(b"hello")
        return sock.recv(5, socket.MSG_WAITALL)


def echo_for_ever():
    with socket.create_server(("", PORT), backlog=4096) as listener:
        while True:
            with listener.accept()[0] as sock:
                sock.sendall(sock.recv(5, socket.MSG_WAITALL))


def peak_memory(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) << 10


@pytest.mark.slow
@pytest.mark.unsanitized
def test_real_clients_connect_during_100_000_syn_us(scene):
    client, server = scene.client, scene.server
    client.start_daemon()
    flooder = scene.net.host("flooder")
    near, far = scene.net.link(flooder, server)
    flooder.nft("table inet deaf { chain input { type filter hook input priority 0; "
                "meta l4proto tcp drop; }; }")
    server.spawn(echo_for_ever, wrapped=True)
    server.wait_listening(PORT)

    sender = flooder.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    data = bytes(SynData(suffix=option(200, bytes(248)) * 4 + COOKIE_ROOM))
    wrapped = {"wrapped": True, "env": {"INSPACE_REQUIRE": "1", "INSPACE_OPTIONS": "201:c0ffee"}}
    jobs = []
    for n in range(100_000):
        syn = Segment(near.ip(4), 1024 + n % 60_000, far.ip(4), PORT, "S", seq=n << 12, data=data,
                      options=syn_options())
        sender.sendto(bytes(syn), (syn.dst, 0))
        if n % 100 == 0:
            time.sleep(0.002)  # so that the daemon hears them, on a busy machine too
        if n % 10_000 == 5000:
            jobs += [client.spawn(fetch, scene.address, **how) for how in (wrapped, {})]

    assert [job.result() for job in jobs] == [b"hello"] * 20
    assert len(server.log.events("option", kind=201, data="c0ffee")) == 10
    assert scene.counter("syn_us_received") > 90_000
    assert scene.counter("cookies_accepted") > 0
    assert peak_memory(server.daemon) < 64 << 20
    wait_until(lambda: scene.counter("half_open") == 0, timeout=60)

"""SYN-Us that are never completed, from a test host of their own."""

import os
import re
import socket
import time
from pathlib import Path

import pytest

from harness import Segment, SynData, build, hear, noise, option, tell, wait_until
from harness.peer import syn_options
from server.keyed import GREETING, REQUIRE, assert_never_greeted, greeting_from, start_greeter
from server.scene import COOKIE_ROOM, PORT, cookie_in, echo_of

FLOOD_SECONDS = 6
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


def connect_until_told(address):
    """How long each connect took to be greeted, in seconds."""
    times = []
    tell()
    hear()
    deadline = time.monotonic() + FLOOD_SECONDS - 1
    while (start := time.monotonic()) < deadline:
        assert greeting_from(address) == GREETING
        times.append(time.monotonic() - start)
        time.sleep(0.005)
    return sorted(times)


@pytest.mark.slow
@pytest.mark.unsanitized
@pytest.mark.parametrize("kem_key", [None, pytest.param(bytes(1184), marks=pytest.mark.kem)],
                         ids=["X25519", "ML-KEM"])
def test_encrypted_clients_connect_during_50_000_keys_a_second(scene, kem_key):
    """The sources are routed to a test host that drops all it hears. `-s` shows the figures."""
    client, server = scene.client, scene.server
    env = {"LD_LIBRARY_PATH": os.environ["TEST_KEM_LIBRARIES"]} if kem_key else {}
    server.daemon.stop()
    for host in client, server:
        host.start_daemon(env=env)
    flooder = scene.net.host("flooder")
    near, far = scene.net.link(flooder, server)
    server.configure(f"route add 198.19.0.0/16 via {near.ip(4)}")
    offer = noise.Client(fields={1: {noise.KEM_KEY: kem_key}}).offer()
    syn = bytes(Segment("198.19.0.0", 1024, far.ip(4), PORT, "S", seq=1, data=bytes(offer),
                        options=syn_options()))
    flooder.nft(f"""table ip deaf {{
        counter larger {{}}
        chain in {{ type filter hook prerouting priority 0; policy drop;
                    ip length > {len(syn)} counter name larger; }}
    }}""")
    packet = flooder.new_path("syn")
    packet.write_bytes(syn)

    def larger_replies():
        listing = flooder.run(["nft", "list", "counter", "deaf", "larger"]).text
        return int(re.search(r"packets (\d+)", listing)[1])

    start_greeter(server, REQUIRE)
    honest = client.spawn(connect_until_told, scene.address, wrapped=True, env=REQUIRE)
    honest.hear()
    capture = client.capture()
    flood = flooder.start([build.build_path("tests/harness/syn-flood"), packet, "50000",
                           str(FLOOD_SECONDS)])
    wait_until(lambda: scene.counter("retries_sent") > 1000)
    at_onset = larger_replies()
    honest.tell()
    times = honest.result()
    sent = int(flood.finish().text)

    syn_us = capture.segments(kind="SYN-U")
    extra = len(syn_us) - len(times)
    slow = sum(seconds > 0.2 for seconds in times)
    print(f"\n{sent // FLOOD_SECONDS} SYN-Us a second, {scene.counter('retries_sent')} Retries; "
          f"{len(times)} connects, {extra} more SYN-Us, {slow} over 200 ms, "
          f"99% within {times[len(times) * 99 // 100] * 1000:.1f} ms; "
          f"{at_onset} larger replies at the onset; {peak_memory(server.daemon) >> 10} KiB")
    # One Retry each. Whether a SYN-U is also lost, and sent again, depends on the machine's speed.
    assert len({(syn.sport, syn.seq) for syn in syn_us}) <= 2.01 * len(times)
    assert larger_replies() == at_onset < 200
    assert peak_memory(server.daemon) < 64 << 20
    accepts = server.log.events("accept", encrypted=True, post_quantum=bool(kem_key))
    assert len(accepts) == len(times)
    assert_never_greeted(capture)

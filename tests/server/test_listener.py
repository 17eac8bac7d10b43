"""A listener's life, its accept queue, and what its children inherit."""

import os
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from control import caller
from harness import SynData, option, wait_until
from server.scene import KEEPS_SETTINGS, PORT, Listener, Scene, read_exactly

REUSE_ADDRESS = (socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
REUSE_PORT = (socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)


def test_a_closed_listeners_port_is_free_at_once(scene):
    listener = scene.listen()
    assert scene.counter("listeners") == 1  # so the call has ended, which the library waits for
    listener.socket.close()
    scene.bound().close()
    scene.answer(scene.syn(), "RST")
    listener.queue.socket.close()
    wait_until(lambda: scene.counter("listeners") == 0)


def test_a_server_can_restart_while_its_connections_are_open(scene):
    listener = scene.listen(REUSE_ADDRESS)
    scene.kernel_connect()
    listener.accept()
    listener.close()
    listener = scene.listen(REUSE_ADDRESS)
    scene.kernel_connect()
    listener.accept()


def test_closing_a_listener_ends_its_unfinished_handshakes(scene):
    listener = scene.listen()
    syn_ack = scene.answer(scene.syn())
    listener.close()
    wait_until(lambda: scene.counter("half_open") == 0)
    scene.peer.send(syn_ack.reply())
    scene.peer.expect("RST")


@pytest.mark.parametrize("backlog, options", [(0, b""), (3, b""), (3, option(200, bytes(250)) * 4)],
                         ids=["0", "3", "3 with large options"])
def test_the_backlog_is_honoured(scene, backlog, options):
    listener = scene.listen(backlog=backlog)
    for _ in range(backlog + 1):
        scene.handshake(SynData(suffix=options))
    wait_until(lambda: scene.counter("accepts_upgraded") == backlog + 1)
    scene.assert_unanswered(scene.syn())
    listener.accept()
    scene.handshake()
    wait_until(lambda: scene.counter("accepts_upgraded") == backlog + 2)
    scene.assert_unanswered(scene.syn())


def test_ordinary_connections_count_against_the_backlog(scene):
    listener = scene.listen(backlog=0)
    scene.client.connect(scene.address, PORT)
    scene.assert_unanswered(scene.syn())
    listener.socket.accept()[0].close()
    scene.answer(scene.syn())


def test_a_long_queue_keeps_its_order(scene):
    listener = scene.listen(backlog=400)
    ports = []
    for _ in range(300):
        client = scene.kernel_connect()
        read_exactly(client, 12)
        ports.append(client.getsockname()[1])
    assert [listener.accept()[0].peer[1] for _ in ports] == ports


def test_a_dual_stack_listener_takes_both_versions(scene):
    listener = scene.listen(sock=scene.bound(domain=socket.AF_INET6))
    for family, shown in (4, "::ffff:{}"), (6, "{}"):
        scene.kernel_connect(SynData(payload=b"hi"), scene.server.ip(family))
        _, sock = listener.accept()
        assert sock.family == socket.AF_INET6
        assert sock.getpeername()[0] == shown.format(scene.client.ip(family))
        assert sock.recv(9) == b"hi"


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.9", "::1"])
def test_loopback(scene, address):
    listener = scene.listen(sock=scene.bound(domain=socket.AF_INET6))
    payload = bytes(range(256)) * 2
    scene.kernel_connect(SynData(payload=payload), address, host=scene.server)
    reply, sock = listener.accept()
    assert reply.local == (address, PORT)
    assert read_exactly(sock, len(payload)) == payload


def test_link_local_peers_keep_their_scope(scene):
    for host, number in (scene.client, 1), (scene.server, 2):
        host.add_link_local(f"fe80::{number}")
    listener = scene.listen(sock=scene.bound(domain=socket.AF_INET6))
    client = scene.client.socket(socket.AF_INET6)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
    scene.kernel_connect(address="fe80::2", sock=client)
    _, sock = listener.accept()
    with scene.server.entered():
        assert sock.getpeername()[3] == socket.if_nametoindex("eth0")
    sock.send(b"hi")
    assert read_exactly(client, 14)[12:] == b"hi"


def test_a_listener_that_binds_as_it_listens(scene):
    listener = scene.listen(sock=scene.server.socket())
    scene.kernel_connect(port=listener.socket.getsockname()[1])
    listener.accept()


def test_a_reuseport_group_is_shared_out_as_the_kernel_does(scene):
    """One member is legacy: each SYN-U gets one answer, from the member that a SYN would reach."""
    members = [scene.listen(REUSE_PORT, backlog=64, suffix=option(200 + i)) for i in range(2)]
    scene.bound(REUSE_PORT).listen(64)
    answers = [scene.peer.expect(dport=scene.syn().sport) for _ in range(48)]
    scene.peer.expect_none(where=lambda segment: segment.kind.startswith("SYN") and not any(
        (segment.dport, segment.seq) == (first.dport, first.seq) for first in answers))
    assert {answer.data[12:13] for answer in answers} == {b"", b"\xc8", b"\xc9"}

    for answer in answers:
        if answer.data:
            scene.peer.send(answer.reply("R", options=b""))
    wait_until(lambda: scene.counter("half_open") == 0)
    for answer in answers:
        if answer.data:
            syn = scene.syn(b"", sport=answer.dport)
            scene.peer.send(scene.answer(syn, "SYN/ACK").reply())
            with members[answer.data[12] - 200].socket.accept()[0] as sock:
                assert sock.getpeername()[1] == answer.dport


INHERITED = [
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1), (socket.SOL_SOCKET, socket.SO_MARK, 7),
    (socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 2)), REUSE_ADDRESS, REUSE_PORT,
    (socket.SOL_SOCKET, socket.SO_OOBINLINE, 1), (socket.SOL_SOCKET, socket.SO_RCVLOWAT, 3),
    (socket.SOL_SOCKET, socket.SO_RCVBUF, 20000), (socket.SOL_SOCKET, socket.SO_SNDBUF, 30000),
    (socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 5, 0)),
    (socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", 6, 0)),
    (socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0"),
    (socket.IPPROTO_IP, socket.IP_TOS, 0x10), (socket.IPPROTO_IP, socket.IP_TTL, 9),
    (socket.SOL_SOCKET, socket.SO_PRIORITY, 5),
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1), (socket.IPPROTO_TCP, socket.TCP_CORK, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 11), (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 12),
    (socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 13), (socket.IPPROTO_TCP, socket.TCP_MAXSEG, 700),
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 40000),
    (socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 5000),
    (socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno"),
]


@pytest.mark.parametrize("options", [INHERITED, []], ids=["set", "default"])
def test_children_inherit_what_the_kernels_do(either_scene, options):
    scene = either_scene
    listener = scene.listen(*options)
    scene.client.connect(scene.address, PORT)
    scene.kernel_connect()
    _, ours = listener.next()
    with listener.socket.accept()[0] as kernels:
        assert os.get_blocking(ours.fileno())
        for level, name, _ in INHERITED:
            if options or (level, name) != (socket.SOL_SOCKET, socket.SO_SNDBUF):  # auto-tuned
                assert ours.getsockopt(level, name, 16) == kernels.getsockopt(level, name, 16), (
                    level, name)


@pytest.mark.parametrize("buffer", [socket.SO_SNDBUF, socket.SO_RCVBUF], ids=["send", "receive"])
def test_buffers_still_grow_after_the_hand_off(net, buffer):
    scene = Scene(net, rtt=0.01)
    listener = scene.listen()
    client = scene.kernel_connect()
    read_exactly(client, 12)
    _, sock = listener.accept()
    before = sock.getsockopt(socket.SOL_SOCKET, buffer)
    sender, receiver = (sock, client) if buffer == socket.SO_SNDBUF else (client, sock)
    size = 8 << 20
    with ThreadPoolExecutor() as pool:
        pool.submit(sender.sendall, bytes(size))
        assert len(read_exactly(receiver, size)) == size
    assert sock.getsockopt(socket.SOL_SOCKET, buffer) > 2 * before


def test_a_second_request_rereads_the_socket_and_may_keep_the_settings(scene):
    listener = scene.listen(suffix=option(200, b"ab"))
    listener.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    assert listener.call(flags=KEEPS_SETTINGS) == "listening"
    assert scene.handshake().syn_data.suffix == option(200, b"ab")
    assert listener.accept()[1].getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    assert listener.call(suffix=option(201, b"cd")) == "listening"
    assert scene.handshake().syn_data.suffix == option(201, b"cd")


def test_defer_accept_waits_for_data_but_not_for_ever(scene):
    listener = scene.listen((socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 3))
    silent, speaker = scene.handshake(), scene.handshake()
    assert not listener.has_message()
    scene.peer.send(speaker.reply("PA", data=b"x"))
    assert listener.accept()[0].peer[1] == speaker.dport
    eager = scene.handshake(SynData(payload=b"x"))
    assert {listener.accept()[0].peer[1] for _ in range(2)} == {eager.dport, silent.dport}


def test_a_paused_listener_is_the_kernels_until_it_resumes(scene):
    listener = scene.listen()
    assert listener.call(caller.PAUSE) == "declined handed-over"
    scene.answer(scene.syn(), "SYN/ACK")
    assert listener.next()[0].kind == "nudge"
    assert listener.call() == "listening"
    scene.handshake()
    listener.accept()


def test_processes_that_ask_separately_come_to_share_one_queue(scene):
    first = scene.listen()
    sibling = Listener(scene.server, first.socket)
    sibling.queue = scene.net.enter(caller.Session(fd=os.dup(first.queue.socket.fileno())))
    early = scene.handshake()
    assert first.has_message(30)

    second, third = Listener(scene.server, first.socket), Listener(scene.server, first.socket)
    assert second.call() == third.call() == "listening"
    assert first.accept()[0].peer[1] == early.dport
    for holder in first, sibling:
        assert holder.next()[0].kind == "nudge"
        assert holder.call() == "listening"
    everyone = first, sibling, second, third
    for holder in everyone:
        syn_ack = scene.handshake()
        assert holder.accept()[0].peer[1] == syn_ack.dport
    for holder in everyone:
        holder.queue.socket.close()
    wait_until(lambda: scene.counter("listeners") == 0)


def test_a_restarted_daemon_serves_the_listener_again(scene):
    listener = scene.listen()
    client = scene.kernel_connect()
    assert listener.has_message(30)
    scene.server.daemon.stop(signal.SIGKILL)
    _, sock = listener.accept()
    assert listener.queue.has_ended()
    client.send(b"outlives")
    assert sock.recv(99) == b"outlives"

    scene.server.start_daemon()
    listener.queue = None
    assert listener.call() == "listening"
    scene.kernel_connect()
    listener.accept()


@pytest.mark.parametrize("config, reason", [("enabled = no", "host-off"),
                                            ("exclude = :80", "excluded")])
def test_a_reload_stops_and_restarts_a_served_listener(scene, config, reason):
    listener = scene.listen()
    for text, outcome, answer in ((config, f"declined {reason}", "SYN/ACK"),
                                  ("", "listening", "SYN/ACK-U")):
        scene.server.config_path.write_text(text)
        scene.server.daemon.send_signal(signal.SIGHUP)
        assert listener.next()[0].kind == "nudge"
        assert listener.call() == outcome
        scene.answer(scene.syn(), answer)


def test_a_user_has_only_so_many_listeners(scene):
    scene.configure("listeners-per-user = 1")
    first = scene.listen(sock=scene.bound(port=81))
    second = scene.listen(expect="declined daemon-full")
    scene.answer(scene.syn(), "SYN/ACK")
    first.close()
    wait_until(lambda: second.call() == "listening")


def test_nothing_is_left_behind(scene):
    descriptors = scene.server.daemon.descriptors
    before = descriptors()
    listener = scene.listen()
    scene.handshake()
    scene.answer(scene.syn())
    assert listener.has_message(30)
    listener.close()
    wait_until(lambda: descriptors() == before)


@pytest.mark.parametrize("setting, own, expected", [(0, 0, 0), (1, 0, 7), (1, 9, 9)])
def test_tcp_fwmark_accept_marks_the_answer_and_the_connection(either_scene, setting, own,
                                                               expected):
    scene = either_scene
    scene.server.sysctl("net.ipv4.tcp_fwmark_accept", setting)
    scene.server.nft(f"""table inet marks {{
        chain input {{ type filter hook prerouting priority 0; tcp dport {PORT} mark set 7; }}
        chain output {{ type filter hook output priority 0;
                        tcp sport {PORT} mark != {expected} drop; }}
    }}""")
    listener = scene.listen((socket.SOL_SOCKET, socket.SO_MARK, own))
    scene.client.connect(scene.address, PORT)
    scene.handshake()
    with listener.socket.accept()[0] as kernels:
        for sock in kernels, listener.accept()[1]:
            assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_MARK) == expected

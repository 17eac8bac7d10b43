"""TCP_REPAIR, which no manual page describes."""

import errno
import select
import socket
import struct
import time
from socket import IPPROTO_TCP, SOL_SOCKET

import pytest

from harness import wait_until
from kernel import kit
from kernel.kit import RECEIVE_NEXT, SEND_NEXT, leave_repair, set_tcp, set_terms, set_windows

JIFFY_MS = 10
TIMESTAMPS_SIZE = 12


def test_a_repair_sends_nothing(either_scene):
    assert either_scene.established().getpeername()[:2] == either_scene.remote
    assert either_scene.heard() == []


@pytest.mark.parametrize("end", [socket.socket.close, kit.disconnect])
def test_ending_in_repair_mode_sends_nothing_and_frees_the_ends(scene, end):
    end(scene.connect())
    assert scene.heard() == []
    assert scene.connect().getsockname() == scene.local


def test_an_abandoned_repair_leaves_a_socket_that_can_connect(scene):
    sock = scene.repair_socket()
    sock.connect(scene.remote)
    set_terms(sock)
    kit.disconnect(sock)
    leave_repair(sock)
    sock.getsockopt(SOL_SOCKET, socket.SO_ERROR)
    listener = scene.host.listen(81)
    sock.connect((scene.local[0], 81))
    sock.send(b"plain")
    with listener.accept()[0] as accepted:
        assert accepted.recv(9) == b"plain"


def test_a_repair_may_share_a_listeners_port(either_scene):
    either_scene.host.listen(kit.OWN_PORT)
    sock = either_scene.established()
    either_scene.send("PA", data=b"mine")
    assert sock.recv(9) == b"mine"


def test_a_write_to_the_receive_queue_counts_as_received(scene):
    sock = scene.connect()
    set_terms(sock)
    set_tcp(sock, kit.TCP_REPAIR_QUEUE, kit.RECV_QUEUE)
    sock.send(b"queued")
    set_windows(sock, receive_next=RECEIVE_NEXT + 6)
    leave_repair(sock)
    scene.send("PA", seq=RECEIVE_NEXT + 6, data=b", then sent")
    scene.peer.expect(ack=RECEIVE_NEXT + 17)
    assert sock.recv(99) == b"queued, then sent"


def test_a_write_to_the_send_queue_is_only_retransmitted(scene):
    sock = scene.connect()
    set_terms(sock)
    set_windows(sock)
    sock.send(b"queued")
    leave_repair(sock)
    segment = scene.peer.expect("DATA")
    assert (segment.seq, segment.data) == (SEND_NEXT, b"queued")
    info = kit.tcp_info(sock)
    assert info.segs_out == info.total_retrans > 0


def test_an_ack_timestamp_reports_data_that_a_repair_queued(scene):
    sock = scene.connect()
    set_terms(sock)
    set_windows(sock)
    kit.send_asking_for_ack(sock, b"queued")
    leave_repair(sock)
    scene.send("A", ack=SEND_NEXT + 5)
    wait_until(lambda: kit.tcp_info(sock).bytes_acked == 5)
    assert kit.poll(sock, 0, timeout=0) == 0

    scene.send("A", ack=SEND_NEXT + 6)
    assert kit.poll(sock, 0) == select.POLLERR
    sock.setblocking(False)
    assert sock.recvmsg(0, 0, socket.MSG_ERRQUEUE)[0] == b""
    assert kit.poll(sock, 0, timeout=0) == 0


def test_an_octet_in_the_syns_place_is_acknowledged_and_never_delivered(host):
    def end(port, peer_port, send_next, receive_next):
        sock = kit.repair_socket(host, 4, send_next, receive_next)
        sock.bind(("127.0.0.1", port))
        sock.connect(("127.0.0.1", peer_port))
        set_terms(sock)
        set_windows(sock, receive_next=receive_next)
        return sock

    server, client = end(80, 81, SEND_NEXT - 1, RECEIVE_NEXT), end(81, 80, RECEIVE_NEXT, SEND_NEXT)
    leave_repair(client)
    kit.send_asking_for_ack(server, b"\0")
    leave_repair(server)
    assert kit.poll(server, 0) == select.POLLERR
    server.send(b"first")
    assert client.recv(9) == b"first"


def test_an_even_timestamp_sets_a_clock_in_milliseconds(scene):
    sock = scene.connect()
    set_terms(sock, timestamps=True)
    set_windows(sock)
    before = time.monotonic()
    set_tcp(sock, kit.TCP_TIMESTAMP, 1_000_000)
    leave_repair(sock)
    time.sleep(0.1)
    sock.send(b"now")
    ticks = int.from_bytes(scene.peer.expect("DATA").option(8)[:4], "big") - 1_000_000
    assert 100 - JIFFY_MS <= ticks <= (time.monotonic() - before) * 1000 + JIFFY_MS


def test_scales_and_windows_can_follow_connect(scene):
    def send_window():
        set_tcp(sock, kit.TCP_REPAIR, kit.REPAIR_ON)
        window = struct.unpack("5I", sock.getsockopt(IPPROTO_TCP, kit.TCP_REPAIR_WINDOW, 20))[1]
        leave_repair(sock)
        return window

    sock = scene.connect()
    set_terms(sock, send_scale=3, receive_scale=2)
    set_windows(sock, send=12345)
    assert send_window() == 12345
    scene.send("PA", data=b"?", window=100)
    advertised = scene.peer.expect(ack=RECEIVE_NEXT + 1).window
    assert send_window() == 100 << 3
    assert 60000 - 1 <= advertised << 2 <= sock.getsockopt(SOL_SOCKET, socket.SO_RCVBUF)


def test_connect_sizes_segments_from_maxseg(either_scene):
    sock = either_scene.repair_socket()
    set_tcp(sock, socket.TCP_MAXSEG, 1234)
    set_terms(either_scene.connect(sock), mss=1234, timestamps=True)
    assert kit.tcp_info(sock).snd_mss == 1234 - TIMESTAMPS_SIZE


def test_setting_ip_options_fits_segments_to_the_window(either_scene):
    sock = either_scene.repair_socket()
    set_tcp(sock, socket.TCP_MAXSEG, 1400)
    set_terms(either_scene.connect(sock))
    set_windows(sock, send=2000)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, b"")
    assert kit.tcp_info(sock).snd_mss == 1000


def test_peername_outlasts_a_reset(scene):
    sock = scene.established()
    scene.send("R")
    assert kit.poll(sock, 0) & select.POLLHUP
    name = sock.getsockopt(SOL_SOCKET, kit.SO_PEERNAME, 16)
    assert (socket.inet_ntoa(name[4:8]), int.from_bytes(name[2:4], "big")) == scene.remote


def test_a_port_from_a_range_of_one_stays_shareable(either_scene):
    scene, port = either_scene, kit.OWN_PORT
    scene.host.sysctl("net.ipv4.ip_local_port_range", f"{port - 100} {port + 101}")
    socks = [scene.repair_socket(), scene.socket()]
    try:
        for sock in socks:
            sock.setsockopt(socket.IPPROTO_IP, kit.IP_LOCAL_PORT_RANGE,
                            struct.pack("I", port << 16 | port))
    except OSError as error:
        assert error.errno == errno.ENOPROTOOPT
        pytest.skip("this kernel has no IP_LOCAL_PORT_RANGE, so the daemon binds")
    scene.host.listen(81)
    socks[0].connect(scene.remote)
    socks[1].connect((scene.local[0], 81))
    assert [sock.getsockname()[1] for sock in socks] == [port, port]

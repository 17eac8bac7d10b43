"""Which segments a raw socket hears, and which a listener can be kept from."""

import select
import socket
import struct
from socket import SOL_SOCKET

from kernel import kit

INT_MAX = 2**31 - 1


def raw_socket(scene):
    return scene.socket(socket.SOCK_RAW, socket.IPPROTO_TCP)


def next_port(scene, raw):
    """The destination of the next segment. Only IPv4 passes on its header."""
    return struct.unpack_from("!2xH", raw.recv(999), 20 if scene.family == 4 else 0)[0]


def test_raw_sockets_hear_after_the_firewall(either_scene):
    raw = raw_socket(either_scene)
    either_scene.host.nft("table inet firewall { chain input { "
                          "type filter hook input priority 1000; tcp dport 81 drop; }; }")
    for port in 81, 82:
        either_scene.send("S", port)
    assert next_port(either_scene, raw) == 82


def test_a_raw_socket_on_a_missing_device_hears_nothing(either_scene):
    raw = raw_socket(either_scene)
    raw.setsockopt(SOL_SOCKET, kit.SO_BINDTOIFINDEX, INT_MAX)
    either_scene.heard()
    raw.setsockopt(SOL_SOCKET, kit.SO_BINDTOIFINDEX, 0)
    either_scene.send("S", 82)
    assert next_port(either_scene, raw) == 82


def test_a_raw_socket_on_a_multicast_address_sends_from_any_other(either_scene):
    scene, raw = either_scene, raw_socket(either_scene)
    source = socket.inet_pton(raw.family, scene.local[0])
    if scene.family == 4:
        raw.bind(("224.0.0.0", 0))
        info = socket.IPPROTO_IP, kit.IP_PKTINFO, bytes(4) + source + bytes(4)
    else:
        raw.bind(("ff0e::", 0))
        info = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, source + bytes(4)
    syn = bytes(kit.Segment(*scene.local, *scene.remote, "S"))[-20:]
    raw.sendmsg([syn], [info], 0, (scene.remote[0], 0))
    assert scene.peer.expect("SYN").src == scene.local[0]
    scene.heard()
    assert kit.poll(raw, select.POLLIN, timeout=0) == 0


def test_a_listeners_filter_starts_at_the_tcp_header_and_drops_in_silence(either_scene):
    scene, raw = either_scene, raw_socket(either_scene)
    drop_sequence_7 = [(0x20, 0, 0, 4), (0x15, 0, 1, 7), (0x06, 0, 0, 0), (0x06, 0, 0, 0xFFFFFFFF)]
    kit.attach_filter(scene.host.listen(kit.OWN_PORT), drop_sequence_7)
    scene.send("S", seq=7)
    assert next_port(scene, raw) == kit.OWN_PORT
    assert scene.heard() == []
    scene.send("S", seq=8)
    assert scene.peer.expect("SYN/ACK").ack == 9


def mark_with_5(scene):
    scene.host.nft("table inet marks { chain input { "
                   "type filter hook input priority 0; tcp sequence 8 mark set 5; }; }")


def test_a_listeners_filter_reads_the_ip_header_and_the_mark(either_scene):
    scene, ip_header, mark = either_scene, 2**32 - 0x100000, 2**32 - 0x1000 + 20
    keep_this_version_with_mark_5 = [
        (0x30, 0, 0, ip_header), (0x74, 0, 0, 4), (0x15, 0, 3, scene.family),
        (0x20, 0, 0, mark), (0x15, 0, 1, 5), (0x06, 0, 0, 0xFFFFFFFF), (0x06, 0, 0, 0)]
    mark_with_5(scene)
    kit.attach_filter(scene.host.listen(kit.OWN_PORT), keep_this_version_with_mark_5)
    for seq in 7, 8:
        scene.send("S", seq=seq)
    assert scene.peer.expect("SYN/ACK").ack == 9


def test_a_raw_socket_is_told_the_mark(either_scene):
    raw, so_rcvmark = raw_socket(either_scene), 75
    raw.setsockopt(SOL_SOCKET, so_rcvmark, 1)
    mark_with_5(either_scene)
    either_scene.send("S", seq=8)
    assert raw.recvmsg(999, 99)[1] == [(SOL_SOCKET, socket.SO_MARK, struct.pack("I", 5))]

"""What can be learnt about another program's socket."""

import collections
import ctypes
import os
import socket
import struct
from pathlib import Path
from socket import IPPROTO_TCP, SOL_SOCKET

import pytest

from kernel import kit

NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST = 4, 20, 1
INET_DIAG_CGROUP_ID = 21
SK_MEMINFO_OPTMEM = 6

Found = collections.namedtuple("Found", "cookie attributes")


def option_memory(sock):
    return struct.unpack("8I", sock.getsockopt(SOL_SOCKET, kit.SO_MEMINFO, 32))[SK_MEMINFO_OPTMEM]


def cookie(sock):
    return sock.getsockopt(SOL_SOCKET, kit.SO_COOKIE, 8)


def look_up(scene, device=0):
    """Asks sock_diag for the scene's ends, and does not wait for the answer."""
    family = kit.FAMILIES[scene.family]
    addresses = [socket.inet_pton(family, end[0]) for end in (scene.local, scene.remote)]
    request = (struct.pack("BBxxI", family, IPPROTO_TCP, 0)
               + struct.pack("!HH16s16s", scene.local[1], scene.remote[1], *addresses)
               + struct.pack("Iii", device, -1, -1))
    netlink = scene.host.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_SOCK_DIAG)
    netlink.send(struct.pack("IHH8x", 16 + len(request), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST)
                 + request)
    reply = netlink.recv(8192, socket.MSG_DONTWAIT)
    if struct.unpack_from("4xH", reply)[0] != SOCK_DIAG_BY_FAMILY:
        return None
    attributes, rest = {}, reply[88:]
    while rest:
        size, kind = struct.unpack_from("HH", rest)
        attributes[kind], rest = rest[4:size], rest[(size + 3) & ~3:]
    return Found(reply[60:68], attributes)


def listener(scene, address, device=0):
    sock = scene.socket()
    sock.setsockopt(SOL_SOCKET, socket.SO_REUSEPORT, 1)
    sock.setsockopt(SOL_SOCKET, kit.SO_BINDTOIFINDEX, device)
    sock.bind((address, kit.OWN_PORT))
    sock.listen()
    return sock


def test_option_memory_counts_a_filter_alike_on_every_socket(host):
    socks = [host.socket(), host.listen(80)]
    assert list(map(option_memory, socks)) == [0, 0]
    for sock in socks:
        kit.attach_filter(sock, kit.DROP_ALL)
    assert option_memory(socks[0]) == option_memory(socks[1]) > 0


def test_option_memory_counts_an_md5_key(host):
    sock = host.socket()
    peer = struct.pack("H2x4s", socket.AF_INET, socket.inet_aton("127.0.0.1"))
    sock.setsockopt(IPPROTO_TCP, kit.TCP_MD5SIG, struct.pack("128s2xH4x80s", peer, 3, b"key"))
    assert option_memory(sock) > 0


def test_a_filter_reads_back_with_its_length_in_instructions(host):
    def read_back():
        code, length = ctypes.create_string_buffer(32), ctypes.c_uint32(4)
        assert kit.libc.getsockopt(sock.fileno(), SOL_SOCKET, kit.SO_GET_FILTER, code,
                                   ctypes.byref(length)) == 0
        return list(struct.iter_unpack("HBBI", code.raw))[:length.value]

    sock = host.listen(80)
    assert read_back() == []
    instructions = [(0x20, 0, 0, 4), *kit.DROP_ALL]
    kit.attach_filter(sock, instructions)
    assert read_back() == instructions


def test_maxseg_reads_as_the_default_until_it_is_set(host):
    fresh, listening = host.socket(), host.listen(80)
    assert fresh.getsockopt(IPPROTO_TCP, socket.TCP_MAXSEG) == kit.tcp_info(fresh).snd_mss
    assert listening.getsockopt(IPPROTO_TCP, socket.TCP_MAXSEG) == 536
    for sock in fresh, listening:
        kit.set_tcp(sock, socket.TCP_MAXSEG, 1234)
        assert sock.getsockopt(IPPROTO_TCP, socket.TCP_MAXSEG) == 1234


def test_sock_diag_finds_at_once_the_socket_that_a_segment_would(either_scene):
    scene = either_scene
    with scene.host.entered():
        device, other_device = socket.if_nametoindex("eth0"), socket.if_nametoindex("lo")
    listener(scene, scene.local[0], other_device)
    assert look_up(scene, device) is None

    # Each is a closer match than the one before.
    for where in ("", device), (scene.local[0], 0):
        expected = cookie(listener(scene, *where))
        assert look_up(scene, device).cookie == expected
    expected = cookie(scene.established())
    assert look_up(scene, device).cookie == expected


def test_a_sockets_cgroup_id_is_the_inode_of_its_directory(scene):
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    roots = [fields[1] for fields in mounts if fields[2] == "cgroup2"]
    if not roots:
        pytest.skip("cgroup2 is not mounted")
    own = Path("/proc/self/cgroup").read_text().partition("0::")[2].splitlines()[0]
    listener(scene, "")
    (found,) = struct.unpack("Q", look_up(scene).attributes[INET_DIAG_CGROUP_ID])
    assert found == os.stat(roots[0] + own).st_ino

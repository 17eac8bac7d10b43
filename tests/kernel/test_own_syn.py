"""What lets the kernel send a SYN-U from the program's own socket."""

import errno
import select
import socket
from socket import IPPROTO_TCP, SOL_SOCKET

from harness import SynData
from harness.innerspace import FAST_OPEN
from kernel import kit

TCP_FASTOPEN_NO_COOKIE = 34
DATA = bytes(SynData(suffix=bytes([1]) * 1000))


def send_syn(scene, data=DATA):
    sock = scene.repair_socket()
    kit.leave_repair(sock)
    kit.set_tcp(sock, TCP_FASTOPEN_NO_COOKIE, 1)
    kit.set_tcp(sock, socket.TCP_QUICKACK, 0)
    sock.bind(scene.local)
    assert sock.sendto(data, socket.MSG_FASTOPEN, scene.remote) == len(data)
    return sock, scene.peer.expect(where=lambda segment: segment.flags == "S")


def test_fast_open_without_a_cookie_sends_the_data_alone_at_a_chosen_sequence_number(either_scene):
    _, syn = send_syn(either_scene)
    assert (syn.seq, syn.data, syn.option(FAST_OPEN)) == (kit.SEND_NEXT, DATA, None)


def test_a_syn_acks_data_begins_the_stream(either_scene):
    sock, syn = send_syn(either_scene)
    either_scene.peer.syn_ack(syn, SynData())
    assert sock.recv(99) == bytes(SynData())


def test_without_quickack_the_final_ack_waits_for_a_first_write(either_scene):
    sock, syn = send_syn(either_scene)
    either_scene.peer.syn_ack(syn, SynData())
    assert kit.poll(sock, select.POLLOUT)

    # A pause of the machine could outlast the wait, so this asks only that no ACK came at once.
    assert kit.tcp_info(sock).segs_out == 1 or kit.milliseconds_since_heard(sock) >= 40
    sock.send(b"first")
    assert either_scene.peer.expect("DATA").ack == 5001 + len(bytes(SynData()))


def test_a_syn_ack_that_a_filter_drops_draws_nothing_and_a_later_one_connects(either_scene):
    load_word, jump_if_equal, give_back, sequence_number = 0x20, 0x15, 0x06, 4
    sock, syn = send_syn(either_scene)
    kit.attach_filter(sock, [(load_word, 0, 0, sequence_number), (jump_if_equal, 0, 1, 5000),
                             (give_back, 0, 0, 0xFFFF), (give_back, 0, 0, 0)])
    either_scene.peer.syn_ack(syn, seq=4000)
    assert set(either_scene.heard()) <= {syn.kind} and not kit.poll(sock, select.POLLOUT, 0)

    either_scene.peer.syn_ack(syn, SynData())
    assert sock.recv(99) == bytes(SynData())


def test_a_syn_is_not_repeated_within_900_ms(either_scene):
    sock, syn = send_syn(either_scene)
    timeout_us = int.from_bytes(sock.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 12)[8:], "little")
    assert timeout_us > 900_000


def test_a_socket_on_a_missing_device_connects_nowhere(either_scene):
    loopback = "127.0.0.1" if either_scene.family == 4 else "::1"
    listener = either_scene.host.listen(kit.PEER_PORT)
    for address in either_scene.remote[0], either_scene.local[0], loopback:
        sock = either_scene.socket()
        sock.setsockopt(SOL_SOCKET, kit.SO_BINDTOIFINDEX, 2**31 - 1)
        assert sock.connect_ex((address, kit.PEER_PORT)) in (errno.ENODEV, errno.ENETUNREACH)
    assert either_scene.heard() == [] and not kit.poll(listener, select.POLLIN, 0)


def test_a_short_address_brings_out_the_last_connects_error_and_sends_nothing(either_scene):
    def connect_short():
        family = kit.FAMILIES[either_scene.family].to_bytes(2, "little")
        assert kit.libc.connect(sock.fileno(), family, 2) == -1
        return kit.ctypes.get_errno()

    sock = either_scene.socket()
    sock.setblocking(False)
    sock.connect_ex(either_scene.remote)
    either_scene.peer.send(either_scene.peer.expect("SYN").reply("RA"))
    assert kit.poll(sock, select.POLLOUT)
    assert (connect_short(), connect_short()) == (errno.ECONNREFUSED, errno.EINVAL)
    assert either_scene.heard() == []

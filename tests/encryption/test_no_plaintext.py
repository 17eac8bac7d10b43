"""A socket that is cancelled, shared or used again under `require` never comes to be plain TCP."""

import ctypes
import errno
import socket
import struct
import threading
import time

import pytest
from client.scene import PORT, Scene
from harness import TIMEOUT, hear, noise, tell

REQUIRE = {"INSPACE_ENCRYPT": "require"}
SECRET = b"a secret of the client's"


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def disconnect(sock):
    assert ctypes.CDLL(None).connect(sock.fileno(), bytes(16), 16) == 0


def connect_in_threads(address, count, cancels):
    sock, results = socket.socket(), []
    threads = [
        threading.Thread(target=lambda: results.append(outcome(sock.connect, (address, PORT))),
                         daemon=True)
        for _ in range(count)
    ]
    for thread in threads:
        thread.start()
    hear()
    time.sleep(0.1)  # for them all to be asleep
    if cancels:
        disconnect(sock)
    tell()
    for thread in threads:
        thread.join(2)
    return results


def assert_only_keys_were_offered(scene):
    assert {segment.kind for segment in scene.peer.segments(dport=PORT)} <= {"SYN-U", "RST"}
    assert not scene.peer.segments(lambda segment: SECRET in segment.data)


@pytest.mark.parametrize("count, cancels", [(1, True), (3, False)])
def test_a_connect_whose_failure_another_thread_has_taken_fails_too(net, count, cancels):
    scene = Scene(net)
    job = scene.client.spawn(connect_in_threads, scene.address, count, cancels, wrapped=True,
                             env=REQUIRE)
    syn_u = scene.expect_new("SYN-U")
    job.tell()
    job.hear()
    if not cancels:
        scene.peer.syn_ack(syn_u)
    results = job.result()

    assert_only_keys_were_offered(scene)
    assert len(results) == count and None not in results


def test_a_socket_with_an_error_unread_is_encrypted_when_it_connects_again(net):
    def reconnect(address):
        sock = socket.create_connection((address, PORT))
        assert sock.recv(99, socket.MSG_WAITALL) == b"short"
        disconnect(sock)
        sock.connect((address, PORT))
        return sock.send(SECRET)

    def answer():
        server, syn = noise.Server(), scene.peer.expect(where=lambda segment: segment.flags == "S")
        assert syn.kind == "SYN-U"
        syn_ack = scene.peer.syn_ack(syn, server.answer(syn.syn_data, PORT))
        final_ack = scene.peer.expect(where=lambda segment: segment.ack == syn_ack.end,
                                      sport=syn.sport)
        server.verify(final_ack.data)
        return server, final_ack

    scene = Scene(net)
    job = scene.client.spawn(reconnect, scene.address, wrapped=True, env=REQUIRE)
    server, final_ack = answer()
    data = scene.peer.send(final_ack.reply("PA", data=server.sender.seal(b"short")))
    scene.peer.send(final_ack.reply("R", seq=data.end))
    answer()

    assert job.result() == len(SECRET)
    assert not scene.peer.segments(lambda segment: SECRET in segment.data)


def test_fast_open_with_an_address_that_the_kernel_would_shorten(net):
    def send(address):
        name = ctypes.create_string_buffer(
            struct.pack("H", socket.AF_INET) + struct.pack("!H", PORT) + socket.inet_aton(address),
            200)
        data = ctypes.create_string_buffer(SECRET)
        piece = ctypes.create_string_buffer(struct.pack("PN", ctypes.addressof(data), len(SECRET)))
        message = struct.pack("PIPNPNi0P", ctypes.addressof(name), len(name),
                              ctypes.addressof(piece), 1, 0, 0, 0)
        with socket.socket() as sock:
            ctypes.CDLL(None, use_errno=True).sendmsg(sock.fileno(), message, socket.MSG_FASTOPEN)
        return errno.errorcode.get(ctypes.get_errno())

    scene = Scene(net)
    job = scene.client.spawn(send, scene.address, wrapped=True, env=REQUIRE)
    scene.peer.syn_ack(scene.peer.expect())

    assert job.result() == "EPROTONOSUPPORT"
    assert_only_keys_were_offered(scene)


def test_an_exempt_clients_socket_cannot_be_used_again_for_fast_open(net):
    def reuse(address):
        with socket.create_server(("", 81)) as listener:
            tell()
            sock = listener.accept()[0]
        hear()
        disconnect(sock)
        sock.setblocking(False)
        return outcome(sock.sendto, SECRET, socket.MSG_FASTOPEN, (address, PORT))

    scene = Scene(net)
    job = scene.client.spawn(reuse, scene.address, wrapped=True,
                             env=REQUIRE | {"INSPACE_EXCEPT": "127.0.0.1"})
    job.hear()
    scene.client.connect("127.0.0.1", 81)
    job.tell()

    assert job.result() == "EPROTONOSUPPORT"
    assert scene.peer.segments(dport=PORT) == []


@pytest.mark.parametrize("exempt", [False, True])
def test_a_socket_that_another_holder_connects_carries_nothing_unless_exempt(net, exempt):
    def use(fd):
        sock = socket.socket(fileno=fd)
        tell((outcome(sock.recv, 99), outcome(sock.send, SECRET)))
        hear()
        return outcome(sock.recv, 99), outcome(sock.send, SECRET)

    client, server = net.pair(daemons=False)
    listener, sock = server.listen(PORT), client.socket()
    job = client.spawn(use, sock.fileno(), wrapped=True, pass_fds=[sock.fileno()],
                       env=REQUIRE | {"INSPACE_EXCEPT": server.ip() if exempt else None})
    assert job.hear() == ("ENOTCONN", "EPIPE")
    sock.connect((server.ip(), PORT))
    with listener.accept()[0] as accepted:
        accepted.sendall(b"a stranger's")
        job.tell()
        assert job.result() == ((b"a stranger's", len(SECRET)) if exempt else ("ENOTCONN", "EPIPE"))
        sock.close()
        accepted.settimeout(TIMEOUT)
        assert outcome(accepted.recv, 99) == (SECRET if exempt else "ECONNRESET")


@pytest.mark.parametrize("level, result", [("try", SECRET), ("require", "EPROTONOSUPPORT")])
def test_a_socket_on_which_another_holder_listens_has_no_gate(net, level, result):
    def serve(fd):
        sock = socket.socket(fileno=fd)
        tell()
        hear()
        return outcome(lambda: sock.accept()[0].recv(99))

    client, server = net.pair(daemons=False)
    sock = server.socket()
    job = server.spawn(serve, sock.fileno(), wrapped=True, pass_fds=[sock.fileno()],
                       env={"INSPACE_ENCRYPT": level})
    job.hear()
    sock.settimeout(None)
    sock.bind(("", PORT))
    sock.listen()
    client.connect(server.ip(), PORT).sendall(SECRET)
    job.tell()
    assert job.result() == result


def test_a_listener_that_has_been_shut_down_cannot_connect(net):
    def reuse(address):
        with socket.create_server(("", 81)) as sock:
            listening = outcome(sock.connect, (address, PORT))
            sock.shutdown(socket.SHUT_RDWR)
            sock.setblocking(False)
            return listening, outcome(sock.connect, (address, PORT))

    scene = Scene(net)
    assert scene.client.call(reuse, scene.address, wrapped=True, env=REQUIRE) == (
        "EISCONN", "EPROTONOSUPPORT")
    assert scene.peer.segments(dport=PORT) == []


def test_mode_off_does_not_let_a_ring_in(net):
    def set_up():
        sys_io_uring_setup = 425
        libc = ctypes.CDLL(None, use_errno=True)
        libc.syscall(sys_io_uring_setup, 1, ctypes.create_string_buffer(120))
        return errno.errorcode.get(ctypes.get_errno())

    assert net.host("host").call(set_up, wrapped=True,
                                 env=REQUIRE | {"INSPACE_MODE": "off"}) == "ENOSYS"

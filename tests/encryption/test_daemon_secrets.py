"""What a client's daemon vouches for, and what it keeps."""

import os
import socket
import struct

import pytest
from client.scene import PORT, Scene
from control import caller
from harness import hear, noise, tell
from harness.host import NOBODY

pytestmark = pytest.mark.root

REQUIRE = struct.pack("BBHHH", 2, 0, 0, 0, 0)


def shake_hands(scene, server):
    syn_u = scene.expect_new("SYN-U")
    syn_ack = scene.peer.syn_ack(syn_u, server.answer(syn_u.syn_data, PORT))
    server.verify(scene.peer.expect(where=lambda segment: segment.ack == syn_ack.end).data)


def call_as_nobody(path, request, call, channel):
    """Begins as root, and keeps a socket of root's as a service may."""
    def unix():
        return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)

    session, listener = unix(), unix()
    listener.bind("")
    listener.listen()
    near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    if channel != "root's pair":
        session.connect(path)
    os.setuid(NOBODY)

    if channel == "root's pair":
        session.connect(path)
    elif channel == "root's listener":
        far = unix()
        far.connect(listener.getsockname())
        near = listener.accept()[0]
    else:
        near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    sock = socket.socket()
    socket.send_fds(near, [request], [sock.fileno()])
    socket.send_fds(session, [call], [far.fileno()])
    hear()


@pytest.mark.parametrize("channel, user", [
    ("its own", b"nobody"), ("root's listener", None), ("root's pair", None),
])
def test_a_socket_of_roots_does_not_make_its_holder_root(net, channel, user):
    scene, server = Scene(net), noise.Server()
    scene.client.socket_path.chmod(0o666)
    scene.client.inspace("peers", "add", "db", server.key)
    scene.client.spawn(call_as_nobody, str(scene.client.socket_path),
                       caller.request(scene.address, PORT, encryption=REQUIRE),
                       caller.MESSAGE.pack(caller.VERSION, caller.CALL, 0, 0), channel)
    shake_hands(scene, server)

    assert server.peer_key == scene.client.inspace("key").text.strip()
    assert server.peer_fields.get(noise.USER) == user


def writable_memory(pid):
    with open(f"/proc/{pid}/maps") as maps, open(f"/proc/{pid}/mem", "rb", 0) as file:
        spans = [[int(end, 16) for end in line.split()[0].split("-")]
                 for line in maps if " rw" in line]
        return b"".join(os.pread(file.fileno(), end - start, start) for start, end in spans)


@pytest.mark.unsanitized
def test_no_key_stays_behind_even_as_the_state_of_a_hash(net):
    def connect(address):
        with socket.create_connection((address, PORT)):
            tell()
            hear()

    scene, server = Scene(net), noise.Server()
    job = scene.client.spawn(connect, scene.address, wrapped=True,
                             env={"INSPACE_ENCRYPT": "require"})
    shake_hands(scene, server)
    job.hear()
    scene.client.inspace("status")  # so the daemon has finished with the call
    memory = writable_memory(scene.client.daemon.pid)

    assert str(scene.client.socket_path).encode() in memory
    for key in server.sender.key, server.receiver.key:
        as_words = struct.pack("8I", *struct.unpack("!8I", key))
        assert (memory.count(key), memory.count(as_words)) == (0, 0)

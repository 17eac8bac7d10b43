"""What one user can take from the others, and what happens when the daemon runs short."""

import contextlib
import ctypes
import errno
import os
import resource
import struct
import threading
from pathlib import Path

import pytest
from client.scene import PORT, Scene, status
from control import caller
from control.caller import Session
from harness import SynData, hear, tell, wait_until

GREEDY = 54321
FEW_DESCRIPTORS = ["prlimit", "--nofile=200"]
CLONE_NEWNS, MS_REC_PRIVATE = 0x20000, 0x44000
FUSE_GETATTR, FUSE_OPEN, FUSE_FLUSH, FUSE_INIT = 3, 14, 25, 26


def open_to_all(host):
    host.socket_path.chmod(0o666)


def test_calls_per_user(net):
    scene = Scene(net, config="calls-per-user = 2\n")
    call, syn_u, _ = scene.dual()
    scene.dual()
    scene.connect().expect("declined daemon-full")

    scene.peer.syn_ack(syn_u, SynData())
    call.expect("upgraded")
    scene.upgrade()
    assert status(scene.client)["fallbacks"]["daemon-full"] == 1


def test_sessions_per_user(net):
    host = net.host("host")
    host.start_daemon(config="sessions-per-user = 2\n", wait=False)
    wait_until(host.socket_path.exists, "the socket")

    with Session(host.socket_path) as first, Session(host.socket_path), \
            Session(host.socket_path) as third:
        assert third.has_ended()
        with first.connect("127.0.0.1", 9, host.socket()) as call:
            call.expect("failed refused ECONNREFUSED")


def grab_everything(path, address):
    with contextlib.ExitStack() as held:
        session = held.enter_context(Session(path))
        calls = [held.enter_context(session.connect(address, 81)) for _ in range(100)]
        replies = [call.next() for call in calls]
        sessions = [held.enter_context(Session(path)) for _ in range(300)]
        tell((replies, sessions[-1].has_ended()))
        hear()


@pytest.mark.root
def test_greedy_user_leaves_room_for_another(net):
    scene = Scene(net, prefix=FEW_DESCRIPTORS)
    scene.server.raw_peer(81)
    open_to_all(scene.client)
    greedy = scene.client.spawn(grab_everything, scene.client.socket_path, scene.address,
                                user=GREEDY)

    replies, was_refused = greedy.hear()
    assert {str(reply) for reply in replies} == {"alive", "declined daemon-full"} and was_refused
    scene.upgrade()


def flood(path):
    sessions = [Session(path) for _ in range(500)]
    message = caller.MESSAGE.pack(caller.VERSION, caller.PAYLOAD, 0, 0)
    for session in sessions:
        session.socket.setblocking(False)
    tell()
    for _ in range(1000):
        for session in sessions:
            with contextlib.suppress(BlockingIOError):
                session.socket.send(message)


@pytest.mark.root
def test_flood_of_messages_leaves_time_for_another(net):
    scene = Scene(net)
    open_to_all(scene.client)
    scene.client.spawn(flood, scene.client.socket_path, user=GREEDY).hear()

    scene.upgrade()


def pass_a_file_that_never_closes(path):
    """Serves a FUSE file, sends it to the daemon, and leaves the daemon's flush unanswered."""
    libc = ctypes.CDLL(None)
    Path("mount").touch()
    fuse = os.open("/dev/fuse", os.O_RDWR)
    options = f"fd={fuse},rootmode=100000,user_id=0,group_id=0".encode()
    assert libc.unshare(CLONE_NEWNS) == libc.mount(None, b"/", None, MS_REC_PRIVATE, None) == 0
    assert libc.mount(b"stuck", b"mount", b"fuse", 0, options) == 0

    def send():
        with Session(path) as session:
            session.send(caller.CALL, attached=[file := open("mount", "rb", buffering=0)])
            kept.append(file)

    kept = []
    threading.Thread(target=send).start()
    answers = {FUSE_INIT: struct.pack("II56x", 7, 31), FUSE_OPEN: bytes(16),
               FUSE_GETATTR: struct.pack("76xI24x", 0o100444)}
    while (request := struct.unpack_from("4xIQ", os.read(fuse, 1 << 17)))[0] != FUSE_FLUSH:
        body = answers.get(request[0], b"")
        os.write(fuse, struct.pack("IiQ", 16 + len(body), 0 if body else -errno.ENOSYS, request[1])
                 + body)
    tell()
    hear()
    os.close(fuse)


@pytest.mark.root
def test_file_that_never_closes_stalls_only_its_sender(net):
    scene = Scene(net)
    open_to_all(scene.client)
    sender = scene.client.spawn(pass_a_file_that_never_closes, scene.client.socket_path)
    sender.hear()
    try:
        assert scene.client.inspace("status", "--json", user=GREEDY).returncode == 0
    finally:
        sender.tell()


def test_more_calls_than_descriptors_are_declined(net):
    scene = Scene(net, prefix=FEW_DESCRIPTORS)
    scene.server.raw_peer(81)
    with Session(scene.client.socket_path) as session, contextlib.ExitStack() as held:
        calls = [held.enter_context(session.connect(scene.address, 81, scene.socket()))
                 for _ in range(150)]
        assert {str(call.next()) for call in calls} == {"alive", "declined daemon-full"}
    wait_until(lambda: status(scene.client)["counters"]["calls"] == 0, "the calls to end")

    scene.upgrade()


@pytest.mark.parametrize("spare", range(4))
def test_daemon_that_is_out_of_descriptors_declines_and_recovers(net, spare):
    host = net.host("host", daemon=True)
    host.listen(PORT)
    session = net.enter(Session(host.socket_path))
    with session.connect("127.0.0.1", 0, host.socket()) as call:
        call.reply()
        call.take_back()
        call.far.close()
        assert call.near.recv(1) == b""  # so the daemon has closed the channel
    used = {int(name) for name in os.listdir(f"/proc/{host.daemon.pid}/fd")}
    limit = sorted(set(range(1000)) - used)[spare]
    before = resource.prlimit(host.daemon.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(host.daemon.pid, resource.RLIMIT_NOFILE, (limit, before[1]))

    with session.connect("127.0.0.1", PORT, host.socket()) as call:
        call.near.settimeout(0.7)  # the library's patience
        with contextlib.suppress(TimeoutError):
            assert str(call.reply()) in ("declined no-resources", "ordinary legacy")
    waiting = [net.enter(Session(host.socket_path)) for _ in range(6)][-1]
    resource.prlimit(host.daemon.pid, resource.RLIMIT_NOFILE, before)

    with waiting.connect("127.0.0.1", 9, host.socket()) as call:
        call.expect("failed refused ECONNREFUSED")


@pytest.mark.unsanitized  # ASan needs an unlimited address space
def test_daemon_that_is_out_of_memory_declines_and_recovers(net):
    host = net.host("host", daemon=True)
    host.raw_peer(PORT, "lo")
    size = int(Path(f"/proc/{host.daemon.pid}/statm").read_text().split()[0]) * 4096
    resource.prlimit(host.daemon.pid, resource.RLIMIT_AS, (size + (1 << 20), -1))
    options = (b"\xc8\xff" + bytes(253)) * 200

    with Session(host.socket_path) as session, contextlib.ExitStack() as held:
        calls = [held.enter_context(session.connect("127.0.0.1", PORT, host.socket(),
                                                    suffix=options)) for _ in range(40)]
        assert {str(call.next()) for call in calls} == {"alive", "declined no-resources"}
    wait_until(lambda: status(host)["counters"]["calls"] == 0, "the calls to end")

    caller.connect(host, "127.0.0.1", 9, suffix=options).expect("failed refused ECONNREFUSED")

"""No key leaves with a process that does not hold its socket, nor in a log or a core dump."""
import base64
import binascii
import os
import re
import resource
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from compat.scenarios import kit
from compat.scenarios.kit import attempt, libc
from harness import build_path, hear, tell

PORT = 7000
ENCRYPTED = {"INSPACE_ENCRYPT": "require"}


def cores_land_here():
    return (Path("/proc/sys/kernel/core_pattern").read_text() == "core\n"
            and resource.getrlimit(resource.RLIMIT_CORE)[1] != 0)


def keys_in_next_envelope(channel):
    """Opens it as the library would: see preload/share/envelope.h."""
    with socket.socket(fileno=socket.recv_fds(channel, 1, 1)[1][0]) as envelope:
        assert attempt(envelope.recv, 1) == "ECONNRESET"
        with socket.socket(fileno=socket.recv_fds(envelope, 1, 1)[1][0]) as content:
            transfer = content.recv(999)
    return transfer[8:40], transfer[40:72]


def memory(pid, dumped_only=False):
    found = []
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as file:
        for start, end, flags in re.findall(r"^(\w+)-(\w+) r.*?^VmFlags:(.*?)$",
                                            Path(f"/proc/{pid}/smaps").read_text(), re.M | re.S):
            if int(start, 16) < 1 << 63 and not (dumped_only and "dd" in flags.split()):
                found.append(attempt(os.pread, file.fileno(), int(end, 16) - int(start, 16),
                                     int(start, 16)))
    return b"".join(each for each in found if isinstance(each, bytes))


def outside_memory(pid):
    process = Path(f"/proc/{pid}")
    paths = process / "environ", process / "cmdline", *(process / "fd").iterdir()
    return b"".join(path.read_bytes() for path in paths if path.is_file())


def relays_beside(pid):
    return [int(other) for other in os.listdir("/proc") if other.isdigit()
            and attempt(os.readlink, f"/proc/{other}/ns/net") == os.readlink(f"/proc/{pid}/ns/net")
            and attempt(Path(f"/proc/{other}/comm").read_text) == "inspace-relay\n"]


def start_children(given, others, steps, static):
    """Each gets `given` and none of the `others`, and writes one octet to it."""
    env, fd, speak = dict(os.environ), given.fileno(), ["say=!", "pause"]
    here, there = socket.socketpair()
    children = {
        "exec": subprocess.Popen([steps, *speak], stdout=given).pid,
        "exec-empty": subprocess.Popen([steps, *speak], stdout=given, env={}).pid,
        "static": subprocess.Popen([static, *speak], stdout=given).pid,
        "passed": subprocess.Popen([steps, "receive", *speak], stdin=there).pid,
    }
    socket.send_fds(here, [b"x"], [fd])

    # One is closed by an action, and one is duplicated and then overwritten.
    others[0].set_inheritable(True)
    children["spawn"] = os.posix_spawn(steps, [steps, *speak], env, file_actions=[
        (os.POSIX_SPAWN_CLOSE, others[0].fileno()), (os.POSIX_SPAWN_DUP2, others[1].fileno(), 1),
        (os.POSIX_SPAWN_DUP2, fd, 1)])
    others[0].set_inheritable(False)

    for name in "fork", "chroot":
        if (pid := os.fork()) == 0:
            if name == "chroot":
                os.dup2(fd, 1)
                os.chroot(os.path.dirname(static))
                os.execv("/steps-static", ["steps", *speak])
            for other in others:
                other.close()
            given.send(b"!")
            os._exit(libc("pause"))
        children[name] = pid
    return children


@pytest.mark.root
def test_keys_go_only_where_their_sockets_go(net):
    def serve(fd, far_fd, steps, static):
        def accept():
            sock = server.accept()[0]
            sock.sendall(sock.recv(2))
            return sock

        resource.setrlimit(resource.RLIMIT_CORE, [resource.getrlimit(resource.RLIMIT_CORE)[1]] * 2)
        server, channel = socket.create_server(("", PORT)), socket.socket(fileno=fd)
        os.close(far_fd)
        channel.set_inheritable(False)
        tell()
        socks = [accept() for _ in range(4)]
        for sock in socks:
            socket.send_fds(channel, [b"x"], [sock.fileno()])
        socks.pop().close()
        tell(start_children(socks[0], socks[1:], steps, static))
        socket.send_fds(channel, [b"x"], [(later := accept()).fileno()])
        hear()
        later.close()

    def dial(address):
        def connect():
            sock = socket.create_connection((address, PORT))
            sock.sendall(b"hi and more")
            assert sock.recv(2) == b"hi"
            return sock

        socks = [connect() for _ in range(4)]
        heard = kit.read_exactly(socks[0], hear())
        socks.append(connect())
        tell(heard)
        hear()

    client, server = net.pair()
    programs = [str(net.share(build_path(f"tests/compat/{name}")))
                for name in ("steps", "steps-static")]
    with server.entered():
        here, there = socket.socketpair()
    # Holding both ends makes the job announce the library on ours.
    job = server.spawn(serve, here.fileno(), there.fileno(), *programs, wrapped=True,
                       env=ENCRYPTED, pass_fds=[here.fileno(), there.fileno()])
    job.hear()
    caller = client.spawn(dial, server.ip(), wrapped=True, env=ENCRYPTED)
    keys = [keys_in_next_envelope(there) for _ in range(4)]
    children = job.hear()
    caller.tell(len(children))
    assert caller.hear() == b"!" * len(children)
    keys.append(keys_in_next_envelope(there))

    def found(content):
        return [index for index, both in enumerate(keys) if any(key in content for key in both)]

    relays = relays_beside(job.pid)
    assert len(relays) >= 2
    pids = children | {f"relay {pid}": pid for pid in relays} | {"parent": job.pid}
    expected = {name: [0] for name in pids} | {"static": [], "chroot": [], "parent": [0, 1, 2, 4]}
    assert {name: found(memory(pid)) for name, pid in pids.items()} == expected
    for name, pid in pids.items():
        assert found(outside_memory(pid)) == found(memory(pid, dumped_only=True)) == [], name

    logs = b"".join(host.log.path.read_bytes() + host.daemon.error_text.encode()
                    for host in (client, server))
    assert not found(logs)
    assert not any(spell(key) in logs for both in keys for key in both
                   for spell in (binascii.hexlify, base64.b64encode))
    # Where the kernel writes cores to the working directory, this covers the registers too.
    job.stop(signal.SIGABRT)
    cores = list(server.directory.glob("core*"))
    assert not any(found(core.read_bytes()) for core in cores)
    assert cores or not cores_land_here()


def test_a_command_that_another_thread_runs_leaves_no_keys_to_inherit(net):
    def run(static):
        kit.ENCRYPTED = True
        near, far = kit.upgraded_pair()
        os.dup2(far.fileno(), 9)
        command = kit.Background(os.system, "echo >&9; read line <&9")
        near.recv(1)
        reader, writer = os.pipe()
        child = os.posix_spawn(static, [static, "say=!", "pause"], {}, file_actions=[
            (os.POSIX_SPAWN_CLOSE, 9), (os.POSIX_SPAWN_DUP2, writer, 1)])
        os.read(reader, 1)
        files = [os.readlink(path) for path in Path(f"/proc/{child}/fd").iterdir()]
        os.kill(child, signal.SIGKILL)
        near.send(b"\n")
        return command.result(), [file for file in files if "memfd:inspace" in file]

    static = str(build_path("tests/compat/steps-static"))
    assert net.host("host", daemon=True).call(run, static, wrapped=True, env=ENCRYPTED) == (0, [])

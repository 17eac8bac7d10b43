"""Where handing a socket on cannot be like plain TCP, or needs more than one user."""
import os
import resource
import shutil
import signal
import socket
import subprocess
import time

import pytest

from compat.scenarios import kit
from compat.scenarios.kit import attempt, deliver, read_to_end
from harness import assert_upgraded, build, hear, tell
from harness.host import NOBODY

PORT = 7000


def relays():
    """Those in this network namespace, which is the test's own."""
    def is_ours(pid):
        return (attempt(os.readlink, f"/proc/{pid}/ns/net") == os.readlink("/proc/self/ns/net")
                and attempt(os.readlink, f"/proc/{pid}/exe").endswith("/inspace-relay"))
    return [int(pid) for pid in os.listdir("/proc") if pid.isdigit() and is_ours(pid)]


def test_a_relay_is_used_only_where_it_must_be_and_then_exits(host, steps, static):
    def run(program):
        near, far = kit.upgraded_pair()
        subprocess.run([program, "say=hi"], stdout=far, env={}, check=True)
        kit.until(lambda: not relays())
        far.close()
        return read_to_end(near)

    assert host.call(run, steps, wrapped=True) == b"hi"
    assert not host.log.events("relay")
    assert host.call(run, static, wrapped=True) == b"hi"


def test_a_relay_that_is_still_starting_takes_nothing_from_other_readers(host, static):
    def run():
        near, far = kit.upgraded_pair()
        deliver(near, far, b"waiting")
        for _ in range(100):
            child = subprocess.Popen([static, "say=!"], stdout=far)
            while child.poll() is None:
                assert far.recv(99, socket.MSG_PEEK) == b"waiting"
            assert (child.returncode, near.recv(1)) == (0, b"!")
        return far.recv(99)

    assert host.call(run, wrapped=True) == b"waiting"
    assert_upgraded(host, count=2)


def test_a_slow_exit_leaves_what_was_unread_to_the_other_holders(host, static):
    def run():
        near, far = kit.upgraded_pair()
        deliver(near, far, b"one two")
        subprocess.run([static, "echo=4", "falter"], stdin=far, stdout=far, check=True)
        return attempt(far.recv, 9)

    # A busy machine can outlast the relay's patience, but not each time.
    assert any(host.call(run, wrapped=True) == b"two" for _ in range(5))


def test_a_relay_starts_from_the_front_whatever_was_peeked(host, static):
    def run():
        near, far = kit.upgraded_pair()
        attempt(far.setsockopt, socket.SOL_SOCKET, kit.SO_PEEK_OFF, 0)
        deliver(near, far, b"abcdefgh")
        assert far.recv(3, socket.MSG_PEEK) == b"abc"
        return subprocess.run([static, "echo=5"], stdin=far, stdout=subprocess.PIPE).stdout

    assert host.call(run, wrapped=True) == b"abcde"


def test_a_relay_reads_past_more_options_than_the_queue_holds(host, static):
    def run(pieces):
        near, far = kit.upgraded_pair()
        far.setsockopt(kit.SOL_INSPACE, kit.INSPACE_RECEIVE, 1)
        far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        for piece in pieces:
            near.setsockopt(kit.SOL_INSPACE, kit.INSPACE_SEND, bytes([200, 252]) + bytes(250))
            near.send(piece)
        near.shutdown(socket.SHUT_WR)
        return subprocess.run([static, "echo=1400"], stdin=far, stdout=subprocess.PIPE).stdout

    pieces = [b"<%03d>" % number for number in range(270)]
    assert host.call(run, pieces, wrapped=True) == b"".join(pieces)


def test_a_killed_relay_is_an_error_to_everyone(host, static):
    def run():
        near, far = kit.upgraded_pair()
        child = subprocess.Popen([static, "echo"], stdin=far, stdout=far, stderr=subprocess.PIPE)
        near.sendall(b"x")
        assert near.recv(1) == b"x"
        os.kill(*relays(), signal.SIGKILL)
        return kit.own_errors(child.communicate()[1]), attempt(far.recv, 1), attempt(near.recv, 1)

    assert host.call(run, wrapped=True) == (b"ECONNRESET", "ECONNRESET", "ECONNRESET")
    assert [event["cause"] for event in host.log.events("relay")] == ["exec"]


def test_past_the_limit_a_descriptor_fails_rather_than_misleads(host, static):
    def run():
        pairs = [kit.upgraded_pair() for _ in range(33)]
        fds = [far.fileno() for _, far in pairs]
        child = subprocess.run([static, f"use={fds[0]}", "say=hi", f"use={fds[-1]}", "say=no"],
                               pass_fds=fds, stderr=subprocess.PIPE)
        pairs[-1][1].sendall(b"sound")
        return kit.own_errors(child.stderr), pairs[0][0].recv(9), pairs[-1][0].recv(9)

    assert host.call(run, wrapped=True) == (b"ENOTCONN", b"hi", b"sound")
    assert [event["cause"] for event in host.log.events("relay")] == ["exec"] * 32 + ["refused"]


@pytest.mark.root
def test_where_no_relay_can_start_exec_fails_and_says_why(net, host, static):
    def run():
        near, far = kit.upgraded_pair()
        resource.setrlimit(resource.RLIMIT_NPROC, (1, 1))
        os.setuid(NOBODY)
        far.set_inheritable(True)
        error = attempt(os.execv, static, [static, f"use={far.fileno()}", "say=no"])
        far.sendall(b"sound")
        return error, near.recv(9)

    shutil.copy(build.CIPHER, host.directory)
    job = host.spawn(run, env={"LD_PRELOAD": shutil.copy(net.library, host.directory)})
    assert job.result() == ("EPROTO", b"sound")
    assert f'cannot give an Upgraded Connection to "{static}"' in job.error_text


@pytest.mark.root
@pytest.mark.parametrize("how", ["fork", "vfork", "spawn"])
def test_a_static_program_is_relayed_in_a_chroot(host, static, how):
    def run(jail):
        near, far = kit.upgraded_pair()
        deliver(near, far, b"one two")
        heard = far.recv(4)
        os.chroot(jail)
        argv = ["/steps-static", "echo=3", "say=!"]
        if how == "spawn":
            moves = [(os.POSIX_SPAWN_DUP2, far.fileno(), fd) for fd in (0, 1)]
            os.waitpid(os.posix_spawn(argv[0], argv, {}, file_actions=moves), 0)
        else:
            subprocess.run(argv, stdin=far, stdout=far, check=True,
                           preexec_fn=os.getpid if how == "fork" else None)
        far.sendall(b".")
        far.close()
        tell((heard, read_to_end(near), attempt(os.wait)))
        hear()

    shutil.copy(static, host.directory)
    job = host.spawn(run, str(host.directory), wrapped=True)
    assert job.hear() == (b"one ", b"two!.", "ECHILD")
    assert [event["cause"] for event in host.log.events("relay")] == ["exec"]


def test_a_read_fails_rather_than_skip_what_a_relayed_program_holds(host, static):
    def run():
        (near, far), (here, there) = kit.upgraded_pair(), socket.socketpair()
        child = subprocess.Popen([static, "receive", "echo=2", "pause"], stdin=there)
        socket.send_fds(here, [b"x"], [far.fileno()])
        time.sleep(1.5)
        deliver(near, far, b"abcd")
        assert near.recv(2) == b"ab"
        held = attempt(far.recv, 9)
        child.kill()
        kit.until(lambda: not relays())
        return held, attempt(far.recv, 9)

    assert host.call(run, wrapped=True) == ("EBUSY", "ECONNRESET")


@pytest.mark.root
def test_a_setuid_program_is_relayed(net, host, steps):
    def run(program):
        near, far = kit.upgraded_pair()
        subprocess.run([program, "say=hi"], stdout=far, check=True)
        return near.recv(9)

    program = shutil.copy(steps, host.directory)
    os.chown(program, NOBODY, NOBODY)
    os.chmod(program, 0o4755)
    assert host.call(run, program, wrapped=True) == b"hi"
    assert host.log.events("relay")


@pytest.mark.root
@pytest.mark.parametrize("sender, receiver, family", [(0, NOBODY, socket.AF_INET),
                                                      (NOBODY, 0, socket.AF_UNIX)])
def test_state_is_taken_from_root_and_not_from_a_stranger(host, sender, receiver, family):
    def receive():
        with socket.create_server("\0meeting", family=socket.AF_UNIX) as server:
            tell()
            sock = socket.socket(fileno=socket.recv_fds(server.accept()[0], 1, 1)[1][0])
        sock.sendall(sock.recv(9).upper())
        return sock.family

    def send():
        near, far = kit.upgraded_pair()
        os.setuid(sender)
        channel = socket.socket(socket.AF_UNIX)
        channel.connect("\0meeting")
        socket.send_fds(channel, [b"x"], [far.fileno()])
        far.close()
        near.sendall(b"hi")
        return read_to_end(near)

    job = host.spawn(receive, wrapped=True, user=receiver)
    job.hear()
    assert host.call(send, wrapped=True) == b"HI"
    assert job.result() == family


@pytest.mark.unencrypted  # it falls back to plain TCP
def test_a_guest_leaves_new_sockets_plain(net):
    def run(address):
        _near, far = kit.upgraded_pair()
        fetch = f"import socket; socket.create_connection(({address!r}, {PORT}))"
        subprocess.run(["/usr/bin/python3", "-c", fetch], stdin=far, check=True,
                       env={"INSPACE_SOCKET": os.environ["INSPACE_SOCKET"]})

    client, server = net.pair()
    capture = client.capture()
    with server.listen(PORT):
        client.call(run, server.ip(), wrapped=True)
    assert capture.wait(kind="SYN") and not capture.segments(kind="SYN-U")


def exchange(address):
    with socket.create_connection((address, PORT)) as sock:
        sock.sendall(b"hello")
        sock.shutdown(socket.SHUT_WR)
        return read_to_end(sock)


@pytest.mark.parametrize("activator_is_wrapped", [
    pytest.param(False, marks=pytest.mark.unencrypted), True])  # a plain client wakes the first
def test_socket_activation(net, steps, activator_is_wrapped):
    client, server = net.pair()
    variables = [f"--setenv={name}={value}" for name, value in server.environment(True).items()]
    serve = ("import socket; s = socket.socket(fileno=3)\n"
             "while c := s.accept()[0]: c.sendall(c.recv(9)); c.close()")
    server.start(["systemd-socket-activate", f"--listen={PORT}", *variables, "/usr/bin/python3",
                  "-c", serve], wrapped=activator_is_wrapped).wait_listening(PORT)
    if not activator_is_wrapped:
        assert client.call(exchange, server.ip()) == b"hello"
        server.log.clear()
    assert client.call(exchange, server.ip(), wrapped=True) == b"hello"
    assert_upgraded(client, server, count=1)


def test_an_inherited_listener_is_served_only_once_it_is_used(net):
    def serve(fd):
        tell()
        hear()
        sock = socket.socket(fileno=fd).accept()[0]
        sock.sendall(sock.recv(9))

    client, server = net.pair()
    listener = server.listen(PORT)
    listener.setblocking(True)
    job = server.spawn(serve, listener.fileno(), wrapped=True, pass_fds=[listener.fileno()])
    job.hear()
    assert not server.log.events("listen")
    job.tell()
    server.log.wait("listen", outcome="upgraded")
    assert client.call(exchange, server.ip(), wrapped=True) == b"hello"
    assert_upgraded(client, server, count=1)

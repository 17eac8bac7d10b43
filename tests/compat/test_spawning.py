"""Unusual ways for a socket to reach a program, and what a child inherits of the user's demands."""
import ctypes
import fcntl
import os
import signal
import socket
import subprocess

import pytest

from compat.scenarios import kit
from compat.scenarios.kit import attempt, deliver, libc, read_to_end
from harness import assert_upgraded, hear, tell

PORT = 7000
AT_FDCWD, AT_SYMLINK_NOFOLLOW, AT_EMPTY_PATH, AT_EXECVE_CHECK = -100, 0x100, 0x1000, 0x10000
F_SETSIG, F_GETSIG, SYS_PIDFD_GETFD = 10, 11, 438
sets_own_mode = pytest.mark.unencrypted


def strings(*words):
    return (ctypes.c_char_p * (len(words) + 1))(*(word.encode() for word in words))


@pytest.mark.parametrize("call", [["pidfd_getfd"], ["syscall", SYS_PIDFD_GETFD]], ids=str)
@pytest.mark.parametrize("encrypt, expected", [(None, b"two "), ("require", "ENOTCONN")])
@sets_own_mode
def test_pidfd_getfd(host, call, encrypt, expected):
    def hold():
        near, far = kit.upgraded_pair()
        deliver(near, far, b"one two", b" three")
        far.recv(4)
        tell((os.getpid(), far.fileno()))
        hear()
        own = libc(*call, os.pidfd_open(os.getpid()), far, 0)
        return os.read(own, 2) + far.recv(99)

    def take(pid, fd):
        return attempt(os.read, libc(*call, os.pidfd_open(pid), fd, 0), 4)

    holder = host.spawn(hold, wrapped=True, env={"INSPACE_ENCRYPT": encrypt})
    assert host.call(take, *holder.hear(), wrapped=True) == expected
    holder.tell()
    assert holder.result() == (b"three" if encrypt is None else b"two three")


@pytest.mark.parametrize("encrypt, expected", [(None, (b"", b"two")), ("try", (b"ENOTCONN", b""))])
@sets_own_mode
def test_a_spawn_that_goes_round_the_library(host, steps, encrypt, expected):
    def run():
        near, far = kit.upgraded_pair()
        deliver(near, far, b"one two")
        far.recv(4)
        os.dup2(far.fileno(), 9)
        pipe = libc("_IO_popen", f"{steps} use=9 echo=3 2>&1".encode(), b"r",
                    returns=ctypes.c_void_p)
        errors = os.read(libc("fileno", pipe), 99)
        far.shutdown(socket.SHUT_WR)
        return errors, read_to_end(near)

    assert host.call(run, wrapped=True, env={"INSPACE_ENCRYPT": encrypt}) == expected


def test_wordexp(host, static):
    def run():
        near, far = kit.upgraded_pair()
        os.dup2(far.fileno(), 9)
        return libc("wordexp", f"$({static} say=hi >&9)".encode(), kit.buffer(64), 0), near.recv(9)

    assert host.call(run, wrapped=True, env={"INSPACE_ENCRYPT": "require"}) == (0, b"hi")


def test_pidfd_spawn_is_followed_or_is_not_there(host, steps):
    def run():
        (near, far), actions, pidfd = kit.upgraded_pair(), kit.buffer(80), ctypes.c_int()
        libc("posix_spawn_file_actions_init", actions)
        libc("posix_spawn_file_actions_adddup2", actions, far, 1)
        error = libc("pidfd_spawn", ctypes.byref(pidfd), steps.encode(), actions, None,
                     strings("steps", "say=hi"), None)
        return os.strerror(error) if error else near.recv(9)

    expected = b"hi" if hasattr(ctypes.CDLL(None), "pidfd_spawn") else "Function not implemented"
    assert host.call(run, wrapped=True) == expected


def test_the_mark_leaves_signals_alone(net, host):
    def run(upgraded):
        kit.UPGRADED = upgraded
        near, far = kit.pair()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO, signal.SIGRTMIN])
        fcntl.fcntl(far, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(far, fcntl.F_SETFL, os.O_ASYNC)
        seen = [fcntl.fcntl(far, F_GETSIG)]
        for number in 0, signal.SIGRTMIN:
            fcntl.fcntl(far, F_SETSIG, number)
            near.sendall(b"x")
            info = signal.sigwaitinfo([signal.SIGIO, signal.SIGRTMIN])
            seen += [fcntl.fcntl(far, F_GETSIG), info.si_signo, info.si_code, far.recv(9)]
        return seen

    assert host.call(run, True, wrapped=True) == net.host("plain").call(run, False)


def test_execveat_keeps_its_flags(net, host, steps, static):
    def run(upgraded, program, link):
        kit.UPGRADED = upgraded
        (near, far), results = kit.pair(), []
        opened = os.open(program, os.O_PATH)
        for directory, path, flags in [
                (AT_FDCWD, program, AT_EXECVE_CHECK), (opened, "", AT_EXECVE_CHECK | AT_EMPTY_PATH),
                (AT_FDCWD, link, AT_SYMLINK_NOFOLLOW), (AT_FDCWD, link, 0), (opened, "", 0),
                (opened, "", AT_EMPTY_PATH), (AT_FDCWD, program, 1), (999, "steps", 0)]:
            if (pid := os.fork()) == 0:
                os.dup2(far.fileno(), 1)
                result = libc("execveat", directory, path.encode(), strings("steps", "say=ran"),
                              strings(), flags)
                os._exit(os.write(1, str(result).encode()))
            results.append((os.waitpid(pid, 0)[1], near.recv(99)))
        return results

    plain = net.host("plain")
    for program in steps, static:
        link = host.new_path("link")
        link.symlink_to(program)
        assert (host.call(run, True, program, str(link), wrapped=True)
                == plain.call(run, False, program, str(link)))


DIAL = "import socket, sys; socket.create_connection((sys.argv[1], int(sys.argv[2]))).send(b'text')"
DROPPERS = {
    "env": ["env", "-i", "/usr/bin/python3", "-c", DIAL],
    "twice": ["env", "-i", "/bin/sh", "-c", 'cd /; /usr/bin/env -i "$@"', "sh", "/usr/bin/python3",
              "-c", DIAL],
    "preload": ["env", "-u", "LD_PRELOAD", "/usr/bin/python3", "-c", DIAL],
    "vfork": ["/usr/bin/python3", "-c", "import subprocess, sys\n"
              "sys.exit(subprocess.call([sys.executable, '-c', *sys.argv[1:]], env={}))", DIAL],
    "spawn": ["/usr/bin/python3", "-c", "import os, sys\n"
              "os.posix_spawn(sys.executable, ['python3', '-c', *sys.argv[1:]], {})\n"
              "sys.exit(os.wait()[1] >> 8)", DIAL],
    "system": ["/usr/bin/python3", "-c", "import os, shlex, sys; os.environ.clear()\n"
               "sys.exit(os.system(shlex.join([sys.executable, '-c', *sys.argv[1:]])) >> 8)", DIAL],
}


@pytest.mark.parametrize("demand", ["INSPACE_REQUIRE=yes", "INSPACE_ENCRYPT=require",
                                    "INSPACE_PEERS=nobody"])
@sets_own_mode
def test_a_child_that_drops_the_environment_stays_under_a_demand(net, demand):
    client, server = net.pair()
    env = dict([demand.split("=")]) | {"INSPACE_EXCEPT": f":{PORT + 1}"}
    capture = client.capture()
    with server.listen(PORT), server.listen(PORT + 1):
        for argv in DROPPERS.values():
            run = client.run([*argv, server.ip(), PORT], wrapped=True, env=env, check=False)
            assert run.returncode == 1 and "inspace: refused" in run.error_text, argv
        assert not any(b"text" in segment.data for segment in capture.segments())
        client.run([*DROPPERS["twice"], server.ip(), PORT + 1], wrapped=True, env=env)
    assert len(client.log.events("connect", outcome="failed")) == len(DROPPERS)


def test_such_a_child_still_finds_the_daemon(net):
    client, server = net.pair()
    server.start(["socat", f"TCP-LISTEN:{PORT}", "EXEC:cat"], wrapped=True).wait_listening(PORT)
    client.run([*DROPPERS["twice"], server.ip(), PORT], wrapped=True, env={"INSPACE_REQUIRE": 1})
    assert_upgraded(client, count=1)


@sets_own_mode
def test_without_a_demand_the_environment_is_as_given(host):
    assert host.run(["env", "-i", "/usr/bin/env"], wrapped=True).text == ""


def test_a_child_that_the_library_cannot_enter_gets_a_warning(host, steps, static):
    run = host.run(["sh", "-c", f"{steps} say=a; {static} say=b; /nowhere; true"], wrapped=True,
                   env={"INSPACE_REQUIRE": 1})
    assert run.text == "ab"
    assert [line for line in run.error_text.splitlines() if line.startswith("inspace")] == [
        f'inspace: "{static}" is statically linked, so nothing keeps it from using plain TCP']
    assert [event["program"] for event in host.log.events("unwrapped")] == [static]


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("exempt, expected",
                         [("", (b"ENOTCONN", b".")), ("127.0.0.1", (b"", b"hi."))])
@sets_own_mode
def test_a_connection_in_clear_is_no_use_to_a_program_that_requires_encryption(
        host, steps, upgraded, exempt, expected):
    def run(env):
        kit.UPGRADED = upgraded
        results = []
        for passed in False, True:
            (near, far), (here, there) = kit.pair(), socket.socketpair()
            child = subprocess.Popen([steps, *["receive"] * passed, "say=hi"], env=env, stdin=there,
                                     stdout=None if passed else far, stderr=subprocess.PIPE)
            if passed:
                kit.until(lambda: os.readlink(f"/proc/{child.pid}/exe") == steps)
                socket.send_fds(here, [b"x"], [far.fileno()])
            errors = child.communicate()[1].splitlines() or [b""]
            far.sendall(b".")
            far.close()
            results.append((errors[-1], read_to_end(near)))
        return results

    env = host.environment(True, {"INSPACE_ENCRYPT": "require", "INSPACE_EXCEPT": exempt})
    assert host.call(run, env, wrapped=upgraded) == [expected] * 2
    assert len(host.log.events("inherit", outcome="failed")) == (0 if exempt else 2)


def test_a_static_program_gets_no_listener_that_requires_encryption(host, static):
    def run():
        with kit.listener() as server:
            return subprocess.run([static, "accept"], stdin=server, stderr=subprocess.PIPE).stderr

    assert host.call(run, wrapped=True, env={"INSPACE_ENCRYPT": "require"}).endswith(b"EINVAL")

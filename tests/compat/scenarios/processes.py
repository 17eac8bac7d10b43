"""Sockets that go to other programs: by exec, by posix_spawn and by SCM_RIGHTS."""
import ctypes
import os
import select
import shlex
import signal
import socket
import subprocess
import sys

from . import kit
from .kit import (Background, accept, attempt, await_event, buffer, deliver, libc, listener, noise,
                  pair, polled, prove, read_exactly, read_to_end, reset, tcp, unread)

STEPS = os.environ.get("STEPS", "")
STATIC = STEPS + "-static"


def _children():
    """One that loads the library, one that is not told to, and one that cannot."""
    return [(STEPS, dict(os.environ)), (STEPS, {}), (STATIC, dict(os.environ))]


def _start(sock, child, *steps):
    program, env = child
    return subprocess.Popen([program, *steps], stdin=sock, stdout=sock, stderr=subprocess.PIPE,
                            env=env)


def _finish(process):
    errors = process.communicate(timeout=kit.PATIENCE)[1]
    return process.returncode, kit.own_errors(errors)


def _strings(*words):
    return (ctypes.c_char_p * (len(words) + 1))(*(word.encode() for word in words))


def _echoes(near, size=300_000):
    data = noise(size)
    sender = Background(lambda: near.sendall(data) or near.shutdown(socket.SHUT_WR))
    echoed = read_to_end(near)
    sender.result()
    return echoed == data


def a_child_takes_over():
    for child in _children():
        near, far = pair()
        process = _start(far, child, "echo")
        far.close()
        yield _echoes(near, 5_000_000), _finish(process)


def parent_and_children_take_turns_in_mid_frame():
    for child in _children():
        near, far = pair()
        deliver(near, far, b"one two three", b" four five")
        yield far.recv(4)
        far.sendall(b"<")
        for count in 4, 9:
            yield _finish(_start(far, child, f"echo={count}", "say=|")), unread(far)
            far.sendall(b"+")
        yield far.recv(100)
        far.sendall(b">")
        far.close()
        yield read_to_end(near)


def a_child_finishes_a_frame_that_a_short_write_left_open():
    for child in _children():
        near, far = kit.tiny_pair()
        taken = kit.fill(far, noise(1_000_000))
        process = _start(far, child, "say=the rest")
        far.close()
        yield read_to_end(near) == taken + b"the rest", _finish(process)


def a_child_that_ignores_the_socket_takes_nothing():
    for program, env in _children():
        near, far = pair()
        far.set_inheritable(True)
        process = subprocess.Popen([program, "pause"], close_fds=False, env=env)
        for seed in range(20):
            deliver(near, far, data := noise(1000, seed))
            yield await_event(far, select.POLLIN), far.recv(300) + far.recv(1000) == data
            far.sendall(data)
            yield polled(far, select.POLLIN), read_exactly(near, 1000) == data
        far.close()
        yield polled(near, select.POLLIN, kit.MOMENT)
        process.kill()
        yield process.wait(), near.recv(1)


def a_child_ends_the_stream_and_lives_on():
    for child in _children():
        for step in "shutdown", "close":
            near, far = pair()
            process = _start(far, child, "say=bye", step, "pause")
            if step == "close":
                far.close()
            yield read_to_end(near), process.poll()
            process.kill()
            _finish(process)


def a_reset_reaches_the_child():
    for child in _children():
        near, far = pair()
        process = _start(far, child, "echo")
        near.sendall(b"x")
        yield near.recv(1)
        reset(near, far)
        yield _finish(process)


def the_environment_is_as_given():
    near, far = pair()
    for env in {}, {"A": "b", "LD_PRELOAD": "libm.so.6"}, {"LD_PRELOAD": ""}:
        subprocess.run(["/usr/bin/env", "-0"], stdout=far, env=env)
        far.sendall(b"\n")
        yield sorted(near.makefile("rb").readline().split(b"\0"))


def a_child_gets_no_descriptor_that_it_was_not_given():
    near, far = pair()
    unlogged = os.environ | {"INSPACE_LOG": ""}  # or ls would open the log for itself
    yield subprocess.run(["ls", "/proc/self/fd"], capture_output=True, close_fds=False,
                         env=unlogged).stdout
    process = _start(far, (STATIC, None), "echo=1", "pause")
    near.sendall(b"x")
    yield near.recv(1), sorted(os.listdir(f"/proc/{process.pid}/fd"))
    with open(f"/proc/{process.pid}/task/{process.pid}/children") as file:
        yield file.read()
    process.kill()
    _finish(process)


def every_kind_of_exec():
    def calls(path, env):
        name, argv = path.encode(), _strings("steps", "say=hi")
        words, envp = [b"steps", b"say=hi", None], _strings(*map("=".join, env.items()))
        os.environ["PATH"] = f"/nowhere::{os.path.dirname(path)}"
        base = os.path.basename(name)
        return [("execv", name, argv), ("execve", name, argv, envp), ("execvp", base, argv),
                ("execvpe", base, argv, envp), ("execl", name, *words), ("execlp", base, *words),
                ("execle", name, *words, envp), ("fexecve", os.open(path, os.O_RDONLY), argv, envp),
                ("execveat", os.open(os.path.dirname(path), os.O_RDONLY), base, argv, envp, 0)]

    near, far = pair()
    for child in _children():
        for call in calls(*child):
            if (pid := os.fork()) == 0:
                os.dup2(far.fileno(), 1)
                libc(*call)
                os._exit(1)
            yield call[0], os.waitpid(pid, 0)[1], read_exactly(near, 2)


def a_failed_exec_changes_nothing():
    near, far = pair()
    far.set_inheritable(True)
    before = sorted(os.listdir("/proc/self/fd"))
    for path in "/nowhere", "/etc/passwd", "/":
        yield attempt(os.execv, path, [path]), attempt(os.posix_spawn, path, [path], {})
    far.sendall(b"still")
    yield near.recv(100), sorted(os.listdir("/proc/self/fd")) == before


def posix_spawn_with_file_actions():
    near, far = pair()
    for program, env in _children():
        for extra in [], [("addclosefrom_np", 3)], [("addclose", fd) for fd in range(3, 200)], [
                ("adddup2", 2, fd) for fd in range(60, 90)]:
            actions, pid = buffer(80), ctypes.c_int()
            libc("posix_spawn_file_actions_init", actions)
            for name, *arguments in [("adddup2", far, 1), *extra]:
                libc(f"posix_spawn_file_actions_{name}", actions, *arguments)
            yield libc("posix_spawnp", ctypes.byref(pid), program.encode(), actions, None,
                       _strings("steps", "say=hi"), _strings(*map("=".join, env.items())))
            yield os.waitpid(pid.value, 0)[1], read_exactly(near, 2)


def posix_spawn_in_another_directory():
    near, far = pair()
    actions, pid = buffer(80), ctypes.c_int()
    libc("posix_spawn_file_actions_init", actions)
    libc("posix_spawn_file_actions_adddup2", actions, far, 1)
    libc("posix_spawn_file_actions_addchdir_np", actions, os.path.dirname(STATIC).encode())
    yield libc("posix_spawn", ctypes.byref(pid), b"./steps-static", actions, None,
               _strings("steps", "say=hi"), None)
    yield os.waitpid(pid.value, 0)[1], read_exactly(near, 2)


def a_search_that_fails_runs_nothing_from_the_working_directory():
    near, far = pair()
    directory, name = os.path.split(STATIC.encode())
    actions, pid, argv = buffer(80), ctypes.c_int(), _strings("steps", "say=hi")
    libc("posix_spawn_file_actions_init", actions)
    libc("posix_spawn_file_actions_adddup2", actions, far, 1)
    libc("posix_spawn_file_actions_addchdir_np", actions, os.path.dirname(directory))
    for os.environ["PATH"] in "/nowhere", f"/nowhere:{os.path.basename(directory).decode()}":
        yield libc("posix_spawnp", ctypes.byref(pid), name, actions, None, argv, None)
        yield attempt(lambda: os.wait()[1])
    os.environ["PATH"] = "/nowhere"
    if (child := os.fork()) == 0:
        os.chdir(directory)
        os.dup2(far.fileno(), 1)
        os.write(1, libc("execvp", name, argv).encode())
        os._exit(0)
    yield os.waitpid(child, 0)[1], far.close(), read_to_end(near)


def system_and_popen():
    near, far = pair()
    os.dup2(far.fileno(), 9)
    for program in STEPS, STATIC, STEPS, STATIC:
        command = f"printf \"it's \" >&9; {shlex.quote(program)} say=$0 >&9; exit 3"
        yield os.system(command), read_exactly(near, 7)
        pipe = libc("popen", command.encode(), b"r", returns=ctypes.c_void_p)
        yield libc("pclose", pipe), read_exactly(near, 7)
        if program == STATIC:
            os.environ.pop("LD_PRELOAD", None)


def system_ignores_interrupts_while_it_waits():
    near, far = pair()
    os.dup2(far.fileno(), 9)
    kit.hold_signal(signal.SIGUSR1)
    signal.signal(signal.SIGINT, lambda *_: near.send(b"handled"))
    for signal_name in "INT", "QUIT":
        yield os.system(f"ulimit -c 0; kill -{signal_name} $PPID $$") & 127
    signal.signal(signal.SIGQUIT, signal.SIG_IGN)
    yield os.system("kill -QUIT $$; exit 3"), signal.pthread_sigmask(signal.SIG_BLOCK, []) == {
        signal.SIGUSR1}
    signal.raise_signal(signal.SIGINT)
    yield far.recv(100)


def forks_that_run_no_handlers():
    near, far = pair()
    if (pid := libc("_Fork")) == 0:
        os.write(os.dup(far.fileno()), b"hi")
        os._exit(0)
    yield os.waitpid(pid, 0)[1], near.recv(100)


def a_connect_that_is_under_way_crosses_exec():
    for child in _children():
        with listener() as server:
            sock = tcp(blocking=False)
            yield attempt(sock.connect, server.getsockname())
            sock.setblocking(True)
            process = _start(sock, child, "echo")
            sock.close()
            yield _echoes(accept(server)), _finish(process)


def a_listener_crosses_exec():
    """One that requires encryption is of no use to a program without the library."""
    for child in _children()[:2 if kit.ENCRYPTED else 3]:
        with listener() as server:
            address, process = server.getsockname(), _start(server, child, "accept", "echo")
        while child[0] == STATIC and os.readlink(f"/proc/{process.pid}/exe") != STATIC:
            pass
        near = socket.create_connection(address)
        if child[0] != STATIC:
            prove(near)
        yield _echoes(near), _finish(process)


def _pass(sock, channel):
    socket.send_fds(channel, [b"x"], [sock.fileno()])


def _take(channel):
    return socket.socket(fileno=socket.recv_fds(channel, 1, 1)[1][0])


def a_connection_is_passed_in_mid_frame():
    for kind in socket.SOCK_STREAM, socket.SOCK_DGRAM, socket.SOCK_SEQPACKET:
        (near, far), (here, there) = pair(), socket.socketpair(type=kind)
        deliver(near, far, b"one two three", b" four")
        yield far.recv(4)
        _pass(far, here)
        yield far.recv(4)
        far.sendall(b"<")
        passed = _take(there)
        prove(passed)
        yield passed.getpeername() == near.getsockname(), passed.recv(6), far.recv(2)
        passed.sendall(b"-")
        far.sendall(b">")
        far.close()
        yield passed.recv(100), passed.close(), read_to_end(near), attempt(os.wait)


def a_connection_is_passed_to_another_program():
    for child in _children():
        (near, far), (here, there) = pair(), socket.socketpair()
        process = _start(there, child, "receive", "echo")
        deliver(near, far, b"first second")
        yield far.recv(6)
        _pass(far, here)
        far.close()
        yield read_exactly(near, 6), _echoes(near), _finish(process)


def a_connection_waits_long_in_a_message():
    (near, far), (here, there) = pair(), socket.socketpair()
    deliver(near, far, b"early")
    _pass(far, here)
    far.close()
    select.select([], [], [], 1.2)
    passed = _take(there)
    prove(passed)
    yield passed.recv(100), passed.close(), near.recv(1)


def a_message_that_fails_changes_nothing():
    (near, far), (here, there) = pair(), socket.socketpair()
    there.close()
    deliver(near, far, b"kept")
    yield attempt(_pass, far, here), far.recv(100), far.close(), near.recv(1)


def a_listener_is_passed():
    here, there = socket.socketpair()
    with listener() as server:
        _pass(server, here)
    server = _take(there)
    near = socket.create_connection(server.getsockname())
    far = accept(server)
    near.sendall(b"hello")
    yield far.recv(100)


def an_unconnected_socket_is_passed():
    (here, there), server, sock = socket.socketpair(), listener(), tcp()
    _pass(sock, here)
    passed = _take(there)
    sock.connect(server.getsockname())
    passed.sendall(b"hello")
    yield server.accept()[0].recv(100)


def _stream(name, *arguments):
    return ctypes.c_void_p(libc(name, *arguments, returns=ctypes.c_void_p))


def stdio_on_a_connection():
    near, far = pair()
    reader, writer = (_stream("fdopen", os.dup(far.fileno()), mode) for mode in (b"r", b"w"))
    line = buffer(100)
    deliver(near, far, b"first li", b"ne\n42\n")
    libc("fgets", line, len(line), reader)
    number = ctypes.c_int()
    yield line.value, libc("fscanf", reader, b"%d", ctypes.byref(number)), number.value
    yield libc("fprintf", writer, b"%s %d\n", b"answer", 43), libc("fflush", writer)
    yield libc("dprintf", far, b"%05d", 7), libc("__dprintf_chk", far, 1, b"%s", b"!")
    yield read_exactly(near, 16)

    receiver = Background(read_to_end, near)
    yield libc("fwrite", data := noise(1_000_000), 1, len(data), writer)
    far.close()
    yield libc("fclose", reader), libc("fclose", writer), receiver.result() == data


def wide_stdio_and_a_failed_write():
    near, far = pair()
    stream = _stream("fdopen", os.dup(far.fileno()), b"w")
    yield libc("fputws", "wide", stream), libc("fflush", stream), near.recv(100)
    far.shutdown(socket.SHUT_WR)
    yield libc("fputws", "more", stream), libc("fflush", stream), libc("ferror", stream)


def freopen_lets_go_of_a_connection():
    for name in "freopen", "freopen64":
        (near, far), file = pair(), kit.file_of(b"from the file")
        stream = _stream("fdopen", fd := os.dup(far.fileno()), b"r+")
        deliver(near, far, b"one two three")
        yield far.recv(4), libc("fputs", b"buffered", stream)
        _stream(name, f"/proc/self/fd/{file.fileno()}".encode(), b"r", stream)
        yield polled(fd), os.read(fd, 4), libc("fclose", stream), kit.pending_error(far)
        yield far.recv(100), far.close(), read_to_end(near)


def libc_replaces_the_standard_streams():
    terminal = os.openpty()[1]
    for call in ("daemon", 1, 0), ("login_tty", terminal), ("forkpty", buffer(4), 0, 0, 0):
        (near, far), (reader, writer) = pair(), os.pipe()
        deliver(near, far, b"one two three")
        yield far.recv(4)
        if (pid := os.fork()) == 0:
            os.dup2(far.fileno(), 0)
            if libc(*call) == 0:
                os.set_blocking(0, False)
                os.write(writer, repr((polled(0), attempt(os.read, 0, 4))).encode())
            attempt(os.wait)
            os._exit(0)
        os.close(writer)
        yield call[0], open(reader).read(), os.waitpid(pid, 0)[1]
        yield kit.pending_error(far), far.recv(100)


def standard_streams_follow_dup2():
    near, far = pair()
    sys.stdout.flush()
    if (pid := os.fork()) == 0:
        for fd in range(3):
            os.dup2(far.fileno(), fd)
        libc("printf", b"%c!", libc("getchar"))
        libc("warnx", b"oh")
        libc("exit", 0)
    far.close()
    near.sendall(b"a")
    yield os.waitpid(pid, 0)[1], read_to_end(near)

"""Nonces, Rekey and End, through fork, exec, kills and short writes."""

import ctypes
import os
import platform
import random
import signal
import socket
import subprocess
import sys
import time

import pytest
from compat.scenarios.kit import (Background, attempt, fill, libc, noise, pair, read_exactly,
                                  read_to_end, tiny_pair)
from harness import build
from harness.noise import RECORD_OVERHEAD


def nonces_of(capture):
    """Of each client's whole records."""
    for syn in capture.segments(kind="SYN-U"):
        stream = capture.stream(syn)
        at, nonces = 4 + (int.from_bytes(stream[2:4], "big") & ~3), []
        while at + 14 <= len(stream):
            nonces.append(stream[at + 2:at + 14])
            at += int.from_bytes(stream[at:at + 2], "big") + RECORD_OVERHEAD
        yield nonces


def unseen_fork():
    """By a bare instruction, so that the library is not told."""
    code = bytes.fromhex("b839000000 0f05 c3")  # mov eax, SYS_fork; syscall; ret
    page = libc("mmap", 0, 4096, 7, 0x22, -1, 0, returns=ctypes.c_long)
    ctypes.memmove(page, code, len(code))
    return ctypes.CFUNCTYPE(ctypes.c_int)(page)()


def test_each_process_has_its_own_nonces(run):
    def write_from_many():
        a, b = pair()
        a.send(b"parent ")
        for fork in [os.fork] * 3 + [unseen_fork] * 3 * (platform.machine() == "x86_64"):
            if (child := fork()) == 0:
                os._exit(a.send(b"child ") - 6)
            assert os.waitpid(child, 0)[1] == 0
            a.send(b"parent ")
        for _ in range(3):
            subprocess.run(["/bin/echo", "-n", "program "], stdout=a, check=True)
            a.send(b"parent ")
        a.close()
        return read_to_end(b).split()

    capture = run.host.capture("lo")
    words = run(write_from_many)
    [nonces] = nonces_of(capture)
    assert len(set(nonces)) == len(nonces) == len(words) >= 13
    assert words.count(b"program") == 3 and set(words[::2]) == {b"parent"}


def test_writers_are_killed_at_random(run):
    """Each writer sends one letter, so a wrong byte, or one from the wrong time, would show."""
    def kill_writers(seed):
        rng = random.Random(seed)
        a, b = tiny_pair() if seed % 2 else pair()
        pieces = []

        def read():
            while piece := b.recv(rng.choice([100, 5000, 70_000])):
                pieces.append(piece)

        reading = Background(read)
        for letter in range(1, 25):
            if (child := os.fork()) == 0:
                for _ in range(20):
                    if isinstance(attempt(a.send, bytes([letter]) * rng.randint(1, 20_000)), str):
                        break
                os._exit(0)
            time.sleep(rng.random() * 0.003)
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
        last = attempt(a.sendall, b"\xff" * 9)
        a.close()
        outcome, data = reading.result(), b"".join(pieces)
        assert data == bytes(sorted(data)) and set(data) <= {*range(1, 25), 255}
        assert (outcome, data[-9:], last) == (None, b"\xff" * 9, None) or outcome == "ECONNRESET"
        return outcome

    capture = run.host.capture("lo")
    outcomes = [run(kill_writers, seed) for seed in range(6)]
    assert None in outcomes, "a survivor can go on"
    for nonces in nonces_of(capture):
        assert len(set(nonces)) == len(nonces) > 0


def test_a_fork_while_another_thread_is_in_mid_record(run):
    def fork_often():
        a, b = tiny_pair()
        data = noise(400_000).replace(b"!", b"?")
        writing, reading = Background(a.sendall, data), Background(read_exactly, b, len(data) + 20)
        for _ in range(20):
            if (child := os.fork()) == 0:
                os._exit(a.send(b"!") - 1)
            assert os.waitpid(child, 0)[1] == 0
        return writing.result(), reading.result().replace(b"!", b"") == data

    capture = run.host.capture("lo")
    assert run(fork_often) == (None, True)
    [nonces] = nonces_of(capture)
    assert len(set(nonces)) == len(nonces) > 40


@pytest.mark.parametrize("options", [
    [], [(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)],
    [(socket.SOL_SOCKET, socket.SO_RCVBUF, 1), (socket.SOL_SOCKET, socket.SO_SNDBUF, 1)],
    [(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1000)]],
    ids=["tuned", "tiny-window", "tiniest", "notsent-lowat"])
def test_a_short_write_survives_a_kill(run, options):
    def write_and_die():
        a, b = pair(options)
        settings = [a.getsockopt(*option[:2]) for option in options]
        data, (reader, writer) = noise(12_000_000), os.pipe()
        if (child := os.fork()) == 0:
            os.write(writer, b"%d" % len(fill(a, memoryview(data))))
            os.kill(os.getpid(), signal.SIGKILL)
        os.waitpid(child, 0)
        assert settings == [a.getsockopt(*option[:2]) for option in options]
        size = int(os.read(reader, 20))
        b.settimeout(20)
        return size > 0 and read_exactly(b, size) == data[:size]

    assert run(write_and_die)


@pytest.mark.slow
def test_a_key_is_changed_before_its_limit(net):
    """A record with Rekey is one word longer than the others."""
    def write_a_million():
        a, b = pair([(socket.IPPROTO_TCP, socket.TCP_NODELAY, 0)])

        def received():
            info = b.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
            return int.from_bytes(info[128:], sys.byteorder)

        before, reading = received(), Background(read_exactly, b, 1 << 20)
        for _ in range(1 << 20):
            a.send(b"x")
        return reading.result() == b"x" * (1 << 20), received() - before

    result = net.host("host", daemon=True).call(write_a_million, wrapped=True, timeout=120,
                                                env={"INSPACE_ENCRYPT": "require"})
    assert result == (True, (RECORD_OVERHEAD + 5 << 20) + 4)


def test_end_belongs_to_the_last_close(run):
    def share():
        results = []
        for child_first in True, False:
            a, b = pair()
            reader, writer = os.pipe()
            if (child := os.fork()) == 0:
                a.dup().close()
                os.read(reader, 1)
                a.send(b"child ")
                a.close()
                os._exit(0)
            subprocess.run(["/bin/true"], check=True, preexec_fn=lambda: None, close_fds=False)
            if not child_first:
                a.close()
            os.write(writer, b"!")
            os.waitpid(child, 0)
            if child_first:
                a.send(b"parent")
                a.close()
            results.append(attempt(read_to_end, b))
        return results

    assert run(share, verify_end=1) == [b"child parent", b"child "]


@pytest.mark.parametrize("program, result", [
    (["/usr/bin/printf", "bye"], b"bye"),
    ([build.PYTHON, "-c", "import ctypes; ctypes.CDLL(None).printf(b'bye')"], b"bye"),
    ([build.PYTHON, "-c", "import os; os.write(1, b'bye'); os._exit(0)"], b"bye"),
    (["/bin/sh", "-c", "read line; printf bye; kill -9 $$"], "ECONNRESET")],
    ids=["closes", "leaves-it-to-exit", "_exit", "is-killed"])
def test_end_comes_from_a_program_that_finishes(run, program, result):
    def hand_over():
        a, b = pair()
        reader, writer = os.pipe()
        child = subprocess.Popen(["/bin/sh", "-c", 'read line; exec "$@"', "sh", *program],
                                 stdin=reader, stdout=a)
        a.close()
        os.write(writer, b"\n\n")
        child.wait()
        return attempt(read_to_end, b)

    assert run(hand_over, verify_end=1) == result

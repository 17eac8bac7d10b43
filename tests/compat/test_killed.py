"""A process is killed in mid-call, and another that shares its socket carries on."""
import os
import random
import signal
import socket
import time

import pytest

from compat.scenarios.kit import Background, attempt, file_of, pair, read_to_end, until
from harness import assert_upgraded

ROUNDS = 30


def kill_during(call, rng):
    """Has a child repeat the call, and kills it at a random moment."""
    started, starting = os.pipe()
    if (child := os.fork()) == 0:
        os.write(starting, b"!")
        for _ in range(10_000_000):
            call()
        os._exit(1)
    os.read(started, 1)
    time.sleep(rng.uniform(0, 0.004))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL


@pytest.fixture
def host(net):
    host = net.host("host", daemon=True)
    yield host
    assert_upgraded(host)


@pytest.mark.parametrize("how, size", [("send", 100), ("send", 300_000), ("sendfile", 30_000)])
def test_a_killed_writer_leaves_the_stream_sound(host, how, size):
    def steps():
        rng, data = random.Random(size), b"x" * size
        a, b = pair()
        file = file_of(data)
        calls = {"send": lambda: a.send(data),
                 "sendfile": lambda: os.sendfile(a.fileno(), file.fileno(), 0, size)}
        reading = Background(lambda: b"".join(piece.replace(b"x", b"")
                                              for piece in iter(lambda: b.recv(1 << 20), b"")))
        for number in range(ROUNDS):
            kill_during(calls[how], rng)
            a.sendall(b"%d," % number)
        a.close()
        return reading.result()

    assert host.call(steps, wrapped=True) == b"".join(b"%d," % n for n in range(ROUNDS))
    assert not host.log.events("fault")


def test_a_reader_killed_while_it_waits_does_no_harm(host):
    def steps():
        a, b = pair()
        a.send(b"abc")
        if (child := os.fork()) == 0:
            b.recv(4, socket.MSG_WAITALL)
            os._exit(1)
        until(lambda: open(f"/proc/{child}/stat").read().split()[2] == "S")
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        a.send(b"next")
        return b.recv(100)

    assert host.call(steps, wrapped=True) == b"next"


def test_a_killed_reader_gives_true_bytes_or_a_reset(host):
    """It may take a header with it. Then the connection is reset, and the log says why."""
    def steps():
        rng, outcomes = random.Random(0), []
        for _ in range(ROUNDS):
            a, b = pair()
            for _ in range(2000):
                a.send(b"x" * 20)
            a.close()
            kill_during(lambda: b.recv(30), rng)
            rest = attempt(read_to_end, b)
            outcomes.append(rest if isinstance(rest, str) else rest.strip(b"x"))
        return outcomes

    outcomes = host.call(steps, wrapped=True)
    assert set(outcomes) <= {b"", "ECONNRESET"}
    assert len(host.log.events("fault", cause="state-lost")) == outcomes.count("ECONNRESET")

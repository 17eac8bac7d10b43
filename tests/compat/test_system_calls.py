"""A framed call is one system call, and the short cuts that make it so are safe."""
import inspect
import select
import socket
import textwrap

import pytest

from compat.scenarios import kit
from harness import assert_upgraded, build, wait_until

ROUNDS = 100


def connect():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return socket.create_connection(listener.getsockname()), listener.accept()[0]


def trace(host, function, *arguments):
    """The system calls of a program, between its last two calls to gethostname."""
    path = host.new_path("trace")
    source = "".join(textwrap.dedent(inspect.getsource(f)) for f in (connect, function))
    host.run(["strace", "-o", path, "-E", f"LD_PRELOAD={host.network.library}", build.PYTHON, "-c",
              f"import select, socket\nROUNDS = {ROUNDS}\n{source}{function.__name__}{arguments}"])
    calls = [line.partition("(")[0] for line in path.read_text().splitlines()]
    start, end = [index for index, call in enumerate(calls) if call == "uname"][-2:]
    return calls[start + 1:end]


@pytest.mark.parametrize("waits", [False, True], ids=["blocking", "epoll"])
def test_a_framed_call_is_one_system_call(net, waits):
    def converse(waits):
        client, server = connect()
        epoll = select.epoll()
        epoll.register(server, select.EPOLLIN)
        server.setblocking(not waits)
        for _ in range(2):
            socket.gethostname()
            for _ in range(ROUNDS):
                client.send(b"x" * 1000)
                if waits:
                    epoll.poll()
                server.recv(16384)
        socket.gethostname()

    host = net.host("host", daemon=True)
    assert len(trace(host, converse, waits)) == ROUNDS * (2 + waits)
    assert_upgraded(host, count=2)


def test_so_is_a_read_that_has_to_sleep(net):
    def converse(address):
        client = socket.create_connection(address)
        client.send(b"x")  # if it is encrypted, the first is pushed past Nagle's rule
        client.recv(16384)
        socket.gethostname()
        for _ in range(ROUNDS):
            client.send(b"x")
            client.recv(16384)
        socket.gethostname()

    def echo():
        sock = socket.create_server(("", 7000)).accept()[0]
        while data := sock.recv(9):
            sock.send(data)

    client, server = net.pair(rtt=0.002)
    server.spawn(echo, wrapped=True)
    wait_until(lambda: server.log.events("listen"), "the listener")
    assert len(trace(client, converse, (server.ip(), 7000))) == 2 * ROUNDS
    assert_upgraded(client, server, count=1)


@pytest.mark.parametrize("blocking", [False, True])
@pytest.mark.unencrypted  # it forges a frame
def test_a_busy_peer_that_turns_to_framing_alone_causes_one_eagain_at_most(net, blocking):
    def run():
        kit.UPGRADED = True
        near, far = kit.pair(blocking=blocking)
        epoll, alarms = kit.epoll_of(far, select.EPOLLIN), []
        for _ in range(3):
            for _ in range(ROUNDS):
                near.send(b"x")
                assert epoll.poll() and far.recv(9) == b"x"
            kit.forge(near, far, kit.header(0))
            if epoll.poll(0):
                alarms.append(kit.attempt(far.recv, 9, socket.MSG_DONTWAIT))
        return alarms

    alarms = net.host("host", daemon=True).call(run, wrapped=True)
    assert alarms == ([] if blocking else ["EAGAIN"])

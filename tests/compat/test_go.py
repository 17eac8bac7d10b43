"""Go makes its own system calls. A process that has it gets plain TCP or a relay, and says so."""
import ctypes
import functools
import os
import select
import socket
import subprocess
from pathlib import Path

import pytest

from compat.scenarios.kit import attempt
from harness import assert_ordinary, assert_upgraded, build, tell

PORT = 7000
SOURCE = Path(__file__).parent / "programs" / "echo.go"
BUILDS = {
    "program": [],
    "stripped": ["-ldflags=-s -w -buildid="],
    "library": ["-buildmode=c-shared"],
}
DEMANDS = [{"INSPACE_REQUIRE": 1}, {"INSPACE_ENCRYPT": "require"}, {"INSPACE_ENCRYPT": "trusted"}]
WARNING = "inspace: plain TCP is forbidden, so connections will fail: the process has a Go runtime"


@pytest.fixture(scope="module")
def go(tmp_path_factory):
    @functools.cache
    def built(kind):
        path = tmp_path_factory.mktemp("go") / kind
        subprocess.run(["go", "build", *BUILDS[kind], "-o", path, SOURCE], check=True)
        return path
    return built


def converse(address):
    with socket.create_connection((address, PORT), timeout=20) as sock:
        sock.sendall(b"hello")
        sock.shutdown(socket.SHUT_WR)
        return sock.makefile("rb").read()


def activate(host, program, env=None):
    """As systemd does: the listener is made without the library."""
    def run(preload):
        listener = socket.create_server(("", PORT))
        os.dup2(listener.fileno(), 100)
        os.dup2(100, 3)
        os.execve(program, [program, "activated"], os.environ | {
            "LD_PRELOAD": preload, "LISTEN_FDS": "1", "LISTEN_PID": str(os.getpid())})

    process = host.spawn(run, str(host.network.library), env=env)
    host.log.wait("process", reason="go-runtime")
    return process


@pytest.mark.parametrize("kind", ["program", "stripped"])
@pytest.mark.unencrypted  # it falls back to plain TCP
def test_a_socket_activated_server_stays_plain(net, go, kind):
    client, server = net.pair()
    activate(server, str(go(kind)))
    assert client.call(converse, server.ip(), wrapped=True) == b"hello"
    assert_ordinary(client, count=1, reason="legacy")
    assert [event["reason"] for event in server.log.events("listen")] == ["go-runtime"]


def test_it_cannot_serve_at_all_if_encryption_is_required(net, go):
    server = net.host("server", daemon=True)
    process = activate(server, str(go("program")), env={"INSPACE_ENCRYPT": "require"})
    assert process.finish(check=False).returncode == 1
    assert WARNING in process.error_text


@pytest.mark.parametrize("when", ["at start", "before listen", "after listen"])
@pytest.mark.unencrypted  # it falls back to plain TCP
def test_a_library_keeps_listeners_plain(net, go, when):
    def serve(path):
        if when == "before listen":
            ctypes.CDLL(path)
        listener = socket.create_server(("", PORT))
        library = ctypes.CDLL(path)
        tell()
        library.Serve(listener.detach())

    client, server = net.pair()
    path = str(go("library"))
    env = {"LD_PRELOAD": f"{net.library} {path}"} if when == "at start" else {}
    server.spawn(serve, path, wrapped=True, env=env).hear()
    assert client.call(converse, server.ip(), wrapped=True) == b"hello"
    assert_ordinary(client, count=1, reason="legacy")
    assert server.log.events("listen")[-1]["reason"] == "go-runtime"


def test_a_connection_from_before_the_library_gets_a_relay(net, go):
    def serve(path):
        listener = socket.create_server(("", PORT))
        tell()
        fd = listener.accept()[0].detach()
        ctypes.CDLL(path).Echo(fd)

    client, server = net.pair()
    server.spawn(serve, str(go("library")), wrapped=True).hear()
    assert client.call(converse, server.ip(), wrapped=True) == b"hello"
    assert_upgraded(client, server, count=1)
    assert len(server.log.events("relay")) == 1


@pytest.mark.unencrypted  # the next test has that case
def test_but_not_one_that_the_program_is_watching(net, go):
    def run(path):
        with socket.create_server(("127.0.0.1", 0)) as listener, select.epoll() as epoll:
            ends = socket.create_connection(listener.getsockname()), listener.accept()[0]
            for end in ends:
                epoll.register(end, select.EPOLLIN)
            ctypes.CDLL(path)
            ends[0].send(b"hello")
            return len(epoll.poll(20)), ends[1].recv(9), ends[1].getpeername()[0]

    host = net.host("host", daemon=True)
    assert host.call(run, str(go("library")), wrapped=True) == (1, b"hello", "127.0.0.1")
    assert_upgraded(host, count=2)
    assert not host.log.events("relay")


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.unencrypted  # it sets its own mode
def test_a_watched_connection_cannot_carry_plaintext_for_it(net, go, shared):
    def serve(path):
        with socket.create_server(("", PORT)) as listener, select.epoll() as epoll:
            tell()
            sock = listener.accept()[0]
            sock.recv(1)
            if shared and os.fork():
                os.wait()
                sock.sendall(b"the parent's")
                return
            epoll.register(sock, select.EPOLLIN)
            ctypes.CDLL(path).Greet(sock.fileno())
            if shared:
                os._exit(0)
            assert epoll.poll(20)[0][1] & select.EPOLLHUP

    def listen_to(address):
        with socket.create_connection((address, PORT), timeout=20) as sock:
            sock.sendall(b".")  # or the reset could overtake the connect
            return attempt(sock.recv, 99)

    client, server = net.pair()
    env, capture = {"INSPACE_ENCRYPT": "require"}, client.capture()
    job = server.spawn(serve, str(go("library")), wrapped=True, env=env)
    job.hear()
    heard = client.call(listen_to, server.ip(), wrapped=True, env=env)
    job.result()

    assert not capture.segments(lambda segment: b"from Go" in segment.data)
    assert heard == (b"the parent's" if shared else "ECONNRESET")
    assert server.log.events("accept", encrypted=True) and server.log.events("fault")


@pytest.mark.parametrize("demand", [{}, *DEMANDS], ids=str)
@pytest.mark.parametrize("kind", ["program", "library"])
@pytest.mark.unencrypted  # it falls back to plain TCP
def test_a_client_connects_only_if_plain_tcp_is_allowed(net, go, kind, demand):
    client, server = net.pair()
    listener, capture = server.listen(PORT), client.capture()
    script = "import ctypes, sys; ctypes.CDLL(sys.argv[1]).Dial(sys.argv[2].encode())"
    command = [go(kind), "dial"] if kind == "program" else [build.PYTHON, "-c", script, go(kind)]
    run = client.run([*command, f"{server.ip()}:{PORT}"], wrapped=True, env=demand, check=False)

    assert client.log.events("process", reason="go-runtime")
    if demand:
        assert "socket: protocol not supported" in run.text and WARNING in run.error_text
        assert not capture.segments()
    else:
        assert (run.returncode, run.error_text, listener.accept()[0].recv(9)) == (0, "", b"hello")

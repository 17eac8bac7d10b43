"""What the lab sends along a path: Inner Space, plain TCP, MPTCP and an Outer option."""

import contextlib
import dataclasses
import random
import socket
import threading
import time

from harness import option, tell, wait_until
from harness.innerspace import split_options
from harness.peer import syn_options
from lab.rules import PORT

REQUEST = b"POST /echo HTTP/1.1\r\nHost: lab\r\n\r\n"
RESPONSE = b"HTTP/1.1 100 Continue\r\n\r\n"
INNER_OPTION = "c0ffee" * 60
PATIENCE = 90
SOL_MPTCP, MPTCP_INFO = 284, 1


def _echo(connection):
    with connection, connection.makefile("rb") as stream, contextlib.suppress(ConnectionError):
        request = stream.read(len(REQUEST))
        if request != REQUEST:
            print("wrong request", request)
            return
        connection.sendall(RESPONSE)
        while data := stream.read1():
            connection.sendall(data)


def _serve(protocol):
    listener = socket.socket(proto=protocol)
    listener.bind(("", PORT))
    listener.listen()
    tell()
    while True:
        threading.Thread(target=_echo, args=[listener.accept()[0]]).start()


def _is_multipath(connection):
    try:
        return bool(connection.getsockopt(SOL_MPTCP, MPTCP_INFO, 64))
    except OSError:
        return False


@dataclasses.dataclass
class Visit:
    seconds: float | None  # from connect to the response's header; None if it was reset
    multipath: bool = False
    outcome: str = ""


def _visit(address, size, protocol=0):
    body = random.Random(size).randbytes(size)
    with socket.socket(proto=protocol) as connection, connection.makefile("rb") as stream:
        connection.settimeout(PATIENCE)
        start = time.monotonic()
        try:
            connection.connect((address, PORT))
            connection.sendall(REQUEST)
            assert stream.read(len(RESPONSE)) == RESPONSE
        except ConnectionResetError:
            return Visit(None)
        seconds = time.monotonic() - start
        connection.sendall(body)
        assert stream.read(size) == body
        return Visit(seconds, _is_multipath(connection))


def _start_servers(path, protocol=0, wrapped=False):
    jobs = [host.spawn(_serve, protocol, wrapped=wrapped and host is path.servers[0])
            for host in path.servers]
    for job in jobs:
        job.hear()
    return jobs


def inner_space(path, case, count):
    """Makes `count` connections, and checks every octet and the option of each."""
    for host in (path.client, path.servers[0]):
        host.start_daemon()
    servers = _start_servers(path, wrapped=True)
    env = case.env | {"INSPACE_OPTIONS": f"254.1a2b:{INNER_OPTION}"}
    visits = []
    for number in range(count):
        visit = path.client.call(_visit, path.address, case.size, wrapped=True, env=env,
                                 timeout=2 * PATIENCE)
        logged = path.client.log.connections()[number]["outcome"]
        outcome = {"upgraded": "upgraded", "ordinary": "falls back"}[logged]
        visits.append(dataclasses.replace(visit, outcome=outcome if visit.seconds else "reset"))

    delivered = path.servers[0].log.events("option", data=INNER_OPTION)
    assert len(delivered) >= sum(visit.outcome == "upgraded" for visit in visits)
    if all(visit.seconds for visit in visits):
        assert not any(server.text for server in servers), "a server accepted a losing connection"
    return visits


def plain_tcp(path, case):
    _start_servers(path)
    return path.client.call(_visit, path.address, case.size, timeout=2 * PATIENCE)


def multipath_survives(path, case):
    _start_servers(path, socket.IPPROTO_MPTCP)
    visit = path.client.call(_visit, path.address, case.size, socket.IPPROTO_MPTCP,
                             timeout=2 * PATIENCE)
    return visit.multipath


def outer_option_survives(path):
    """Whether a server's host gets the experimental option of the SYN that reaches it."""
    _start_servers(path)
    captures = [host.capture() for host in path.servers]
    peer = path.client.raw_peer()

    def answer():
        peer.syn(path.address, PORT, options=syn_options() + option(254, b"hi", 0x1A2B))
        time.sleep(0.2)
        return peer.pending(kind="SYN/ACK")

    def syns():
        return [syn for capture in captures for syn in capture.segments(kind="SYN")]

    peer.send(wait_until(answer, "a SYN/ACK")[0].reply())
    return (254, b"\x1a\x2bhi") in split_options(wait_until(syns, "a SYN")[0].options)

"""Programs that make and serve connections, and check every byte. They run with the library."""

import collections
import contextlib
import errno
import itertools
import mmap
import os
import random
import select
import socket
import struct
import threading
import time
import zlib
from pathlib import Path

from harness import TIMEOUT, hear, tell

SOL_INSPACE, INSPACE_INFO, STATE_UPGRADED = 0x4953, 1, 3
NOISE = random.Random(6).randbytes(1 << 18)
HEAD = struct.Struct("!QI")  # a serial number, and the CRC of what follows
REQUEST, RESPONSE = 0, 1
SERIALS = 1 << 40  # for each client


def message(serial, direction):
    """Both ends can work out each message. One in 64 is too long for a regular frame."""
    key = zlib.crc32(struct.pack("!QB", serial, direction))
    start, size = key >> 16, key % 1999 if key % 64 else 70_000 + key % 9973
    body = NOISE[start:start + size]
    return HEAD.pack(serial, zlib.crc32(body)) + body


def receive(sock, size):
    """The octets that came, and what kept the rest from coming."""
    data = b""
    try:
        while len(data) < size and (more := sock.recv(size - len(data))):
            data += more
    except OSError as error:
        return data, name_of(error)
    return data, None if len(data) == size else "EOF"


def name_of(error):
    return errno.errorcode.get(error.errno, "timeout")


def is_upgraded(sock):
    info = sock.getsockopt(SOL_INSPACE, INSPACE_INFO, 40)
    return struct.unpack_from("I", info)[0] == STATE_UPGRADED


def holdings(pid):
    """A process's descriptors, and the KiB of its own and of shared memory that it has touched."""
    status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    memory = sum(int(status[name].split()[0]) for name in ("RssAnon", "RssShmem"))
    return len(os.listdir(f"/proc/{pid}/fd")), memory


class Tally:
    """Each client's count of ordinary and upgraded connections, and a flag to stop, in a file."""

    CLIENTS = 16

    def __init__(self, path):
        self._path = path
        with open(path, "a+b") as file:
            file.truncate(8 * (2 * self.CLIENTS + 1))
            self._cells = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")

    def __reduce__(self):
        return Tally, (self._path,)

    def add(self, client, upgraded):
        self._cells[2 * client + upgraded] += 1

    def upgraded(self):
        return list(self._cells[1:-1:2])

    def total(self):
        return sum(self._cells[:-1])

    def stop(self):
        self._cells[-1] = 1

    def stopped(self):
        return self._cells[-1]


# The server


def answer(sock, journal):
    """Answers requests until the end. Each gets a line in the journal, as does any mishap."""
    with sock:
        while True:
            head, error = receive(sock, HEAD.size)
            if error:
                if head:
                    os.write(journal, b"cut 0\n")
                return
            serial = HEAD.unpack(head)[0]
            expected = message(serial, REQUEST)
            body, error = receive(sock, len(expected) - HEAD.size)
            verdict = "wrong" if not expected.startswith(head + body) else "cut" if error else "ok"
            os.write(journal, f"{verdict} {serial}\n".encode())
            if verdict != "ok":
                return
            with contextlib.suppress(ConnectionError):
                sock.sendall(message(serial, RESPONSE))


def serve(port, journal_path, polls):
    """Two forked workers, which wait either in epoll or in accept."""
    journal = os.open(journal_path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    listener = socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_FASTOPEN, 64)
    listener.setblocking(not polls)
    if child := os.fork():
        tell([os.getpid(), child])
    epoll = select.epoll()
    if polls:
        epoll.register(listener, select.EPOLLIN)
    while True:
        if polls:
            epoll.poll()
        with contextlib.suppress(BlockingIOError):
            threading.Thread(target=answer, args=(listener.accept()[0], journal)).start()


def read_journal(path):
    """The serial numbers of the requests with each verdict."""
    verdicts = collections.defaultdict(list)
    for line in path.read_text().splitlines():
        verdict, serial = line.split()
        verdicts[verdict].append(int(serial))
    return verdicts


# The clients. Each way of opening a connection also sends its request.


def blocking(sock, server, request):
    sock.connect(server)
    sock.sendall(request)


def polling(sock, server, request):
    sock.settimeout(TIMEOUT)
    blocking(sock, server, request)


def like_curl(sock, server, request):
    """Asks for its port at once, and waits in epoll."""
    sock.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        sock.connect(server)
    sock.getsockname()
    with select.epoll() as epoll:
        epoll.register(sock, select.EPOLLOUT | select.EPOLLET)
        if not epoll.poll(TIMEOUT):
            raise TimeoutError
    sock.settimeout(TIMEOUT)
    sock.sendall(request)


def fast_open(sock, server, request):
    sock.sendall(request[sock.sendto(request, socket.MSG_FASTOPEN, server):])


def new_socket(server):
    return socket.socket(socket.AF_INET6 if ":" in server[0] else socket.AF_INET)


def check_response(sock, serial):
    """None, or what went wrong."""
    expected = message(serial, RESPONSE)
    data, error = receive(sock, len(expected))
    if not expected.startswith(data):
        return "wrong byte"
    return f"{error} after {len(data)} octets" if error and data else error


def exchange(opening, server, serial):
    """One connection: whether it was upgraded, and what went wrong."""
    with new_socket(server) as sock:
        try:
            opening(sock, server, message(serial, REQUEST))
        except OSError as error:
            return False, name_of(error)
        mishap = check_response(sock, serial)
        return is_upgraded(sock), mishap


def churn(number, opening, server, tally):
    """Makes connections until it is stopped. Returns what went wrong, by serial number."""
    mishaps = {}
    for serial in itertools.count(number * SERIALS):
        if tally.stopped():
            break
        upgraded, mishap = exchange(opening, server, serial)
        tally.add(number, upgraded)
        if mishap:
            mishaps[serial] = mishap
        if not upgraded:
            time.sleep(0.01)  # or plain TCP would make most of the count
    tell("stopped")
    hear()
    return mishaps


def keep_talking(number, server, count, tally):
    """Holds Upgraded Connections until it is stopped. Returns the exchanges made on each."""
    socks = [socket.create_connection(server, TIMEOUT) for _ in range(count)]
    assert all(map(is_upgraded, socks))
    tell("connected")
    serials, rounds = itertools.count(number * SERIALS), 0
    while not tally.stopped():
        for sock, serial in zip(socks, serials):
            sock.sendall(message(serial, REQUEST))
            mishap = check_response(sock, serial)
            assert not mishap, mishap
        rounds += 1
        time.sleep(0.1)
    return rounds

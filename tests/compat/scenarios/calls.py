"""Every way that libc offers to move data, wait, or copy and close a descriptor."""
import ctypes
import fcntl
import os
import platform
import select
import signal
import socket
import struct

from .kit import (PATIENCE, Background, accept, attempt, buffer, deliver, file_of, hold_signal,
                  iovecs, libc, listener, mmsghdrs, noise, pair, polled, prove, read_exactly,
                  read_to_end, reset, settle, tcp, tiny_pair, unread, was_signalled)

SYSCALLS = {
    "x86_64": dict(read=0, write=1, close=3, readv=19, writev=20, dup=32, sendto=44, recvfrom=45,
                   accept4=288, close_range=436, ppoll=271, pselect6=270, epoll_pwait=281,
                   pwritev2=328),
    "aarch64": dict(read=63, write=64, close=57, readv=65, writev=66, dup=23, sendto=206,
                    recvfrom=207, accept4=242, close_range=436, ppoll=73, pselect6=72,
                    epoll_pwait=22, pwritev2=287),
}[platform.machine()]
RWF_NOWAIT = 8


def every_call_that_reads():
    a, b = pair()
    space = buffer(5)
    vector = iovecs([space])
    for call in (("read", b, space, 5), ("__read", b, space, 5), ("__read_chk", b, space, 5, 5),
                 ("__recv_chk", b, space, 5, 5, 0),
                 ("__recvfrom_chk", b, space, 5, 5, 0, None, None),
                 ("preadv2", b, vector, 1, -1, 0), ("preadv64v2", b, vector, 1, -1, 0),
                 ("syscall", SYSCALLS["read"], b, space, 5),
                 ("syscall", SYSCALLS["readv"], b, vector, 1),
                 ("syscall", SYSCALLS["recvfrom"], b, space, 5, 0, None, None)):
        deliver(a, b, b"ab", b"cde")
        yield call[0], libc(*call), space.raw
    yield libc("preadv2", b, vector, 1, -1, RWF_NOWAIT), libc("preadv2", b, vector, 1, 0, 0)


def every_call_that_writes():
    a, b = pair()
    data = buffer(b"hello")
    vector = iovecs([data])
    for call in (("write", a, data, 5), ("__write", a, data, 5), ("__send", a, data, 5, 0),
                 ("pwritev2", a, vector, 1, -1, 0), ("pwritev64v2", a, vector, 1, -1, RWF_NOWAIT),
                 ("syscall", SYSCALLS["write"], a, data, 5),
                 ("syscall", SYSCALLS["writev"], a, vector, 1),
                 ("syscall", SYSCALLS["sendto"], a, data, 5, 0, None, 0)):
        yield call[0], libc(*call), attempt(read_exactly, b, 5)


def several_messages_at_once():
    msg_waitforone = 0x10000
    a, b = pair()
    pieces = [buffer(b"abc"), buffer(b""), buffer(b"defgh")]
    messages = mmsghdrs(pieces)
    yield libc("sendmmsg", a, messages, 3, 0), [message.size for message in messages]
    settle(a, b)
    pieces = [buffer(3) for _ in range(4)]
    messages = mmsghdrs(pieces)
    yield libc("recvmmsg", b, messages, 4, msg_waitforone, None)
    yield [piece.raw[:message.size] for piece, message in zip(pieces, messages)]
    yield libc("recvmmsg", b, messages, 4, socket.MSG_DONTWAIT, None)


def sendfile_offsets_and_the_end_of_the_file():
    a, b = pair()
    file = file_of(b"0123456789")
    for name in "sendfile", "sendfile64":
        offset = ctypes.c_long(2)
        for count in 3, 0, 100, 100:
            yield libc(name, a, file, ctypes.byref(offset), count), offset.value, file.tell()
    yield libc("sendfile", a, file, None, 4), file.tell(), libc("sendfile", a, file, None, 99)
    yield libc("sendfile", a, 900, None, 4), libc("sendfile", a, os.open("/", 0), None, 4)
    yield a.send(b"end"), a.close(), read_to_end(b)


def sendfile_through_tiny_buffers():
    a, b = tiny_pair()
    a.setblocking(False)
    file = file_of(noise(300_000))
    reading = Background(read_to_end, b)
    while polled(a, select.POLLOUT, PATIENCE) and libc("sendfile", a, file, None, 1 << 30):
        pass
    yield file.tell(), a.close(), reading.result()


def sendfile_of_a_file_with_no_size():
    a, b = pair()
    with open("/proc/sys/kernel/ostype") as file:
        yield libc("sendfile", a, file, None, 100), a.send(b"end"), a.close(), read_to_end(b)


def splice_into_a_socket():
    a, b = pair()
    reader, writer = os.pipe()
    yield attempt(os.splice, reader, a.fileno(), 100, None, None, os.SPLICE_F_NONBLOCK)
    os.write(writer, b"abcdef")
    yield os.splice(reader, a.fileno(), 2), os.splice(reader, a.fileno(), 100)
    os.close(writer)
    yield os.splice(reader, a.fileno(), 100), a.send(b"end"), a.close(), read_to_end(b)


def splice_from_a_fifo_that_is_open_both_ways():
    a, b = pair()
    _, writer = os.pipe()
    fifo = os.open(f"/proc/self/fd/{writer}", os.O_RDWR)
    os.write(fifo, noise(2000))
    yield os.splice(fifo, a.fileno(), 2000), read_exactly(b, 2000), unread(fifo)


def a_splice_that_fails_leaves_the_pipe_alone():
    a, b = pair()
    reader, writer = os.pipe()
    os.write(writer, b"abc")
    reset(b, a)
    yield [attempt(os.splice, reader, a.fileno(), 3) for _ in range(2)], unread(reader)


def a_splice_after_shutdown_leaves_the_pipe_alone():
    a, b = pair()
    reader, writer = os.pipe()
    os.write(writer, b"abc")
    a.shutdown(socket.SHUT_WR)
    yield attempt(os.splice, reader, a.fileno(), 3), unread(reader), b.recv(1)


def splice_to_a_pipe_that_nobody_reads():
    a, b = pair(blocking=False)
    reader, writer = os.pipe()
    os.close(reader)
    hold_signal(signal.SIGPIPE)
    yield attempt(os.splice, b.fileno(), writer, 3), was_signalled(signal.SIGPIPE)
    deliver(a, b, b"abc")
    yield attempt(os.splice, b.fileno(), writer, 3), was_signalled(signal.SIGPIPE), b.recv(9)


def splice_ignores_the_low_water_mark():
    a, b = pair()
    b.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 100)
    _, writer = os.pipe()
    deliver(a, b, b"abc")
    yield Background(os.splice, b.fileno(), writer, 1000).result()


def splice_out_of_a_socket():
    a, b = pair(blocking=False)
    reader, writer = os.pipe()
    yield attempt(os.splice, b.fileno(), writer, 100)
    deliver(a, b, b"abc", b"def", b"ghi")
    yield os.splice(b.fileno(), writer, 4), libc("sendfile", writer, b, None, 1), b.recv(1)
    yield os.splice(b.fileno(), writer, 100), os.read(reader, 100)
    yield attempt(os.splice, b.fileno(), file_of(b"").fileno(), 100)
    a.close()
    yield polled(b, select.POLLIN, PATIENCE), os.splice(b.fileno(), writer, 100)


def splice_from_socket_to_socket():
    (a, b), (c, d) = pair(), tiny_pair()
    reader, writer = os.pipe()
    Background(lambda: (a.sendall(noise(400_000)), a.close()))
    reading = Background(read_to_end, d)
    while count := os.splice(b.fileno(), writer, 1 << 20):
        while count:
            count -= os.splice(reader, c.fileno(), count)
    yield c.close(), reading.result()


def every_call_that_waits():
    def entry(sock, events):
        return buffer(struct.pack("ihh", sock.fileno(), events, 0))

    def only(sock):
        return (ctypes.c_ulong * 16)(1 << sock.fileno())

    def in_epoll(name, sock, events, *rest):
        with select.epoll() as epoll:
            epoll.register(sock, events)
            return libc(name, epoll, buffer(64), 4, *rest)

    def in_select(name, sock, events):
        sets = (only(sock), None) if events == select.POLLIN else (None, only(sock))
        return libc(name, 64, *sets, None, (ctypes.c_long * 2)(PATIENCE), None)

    limit = (ctypes.c_long * 2)(PATIENCE)
    for wait in (lambda *what: libc("__poll_chk", entry(*what), 1, PATIENCE * 1000, 8),
                 lambda *what: libc("ppoll", entry(*what), 1, limit, None),
                 lambda *what: libc("__ppoll_chk", entry(*what), 1, limit, None, 8),
                 lambda *what: in_select("select", *what),
                 lambda *what: in_select("pselect", *what),
                 lambda *what: in_epoll("epoll_pwait", *what, PATIENCE * 1000, None),
                 lambda *what: in_epoll("epoll_pwait2", *what, limit, None)):
        with listener() as server, tcp(blocking=False) as client:
            client.connect_ex(server.getsockname())
            yield wait(client, select.POLLOUT), client.send(b"x"), wait(server, select.POLLIN)
            yield accept(server).recv(1)


def every_call_that_duplicates():
    a, b = pair()
    for call in (("dup", b), ("dup2", b, 70), ("dup3", b, 71, os.O_CLOEXEC),
                 ("fcntl", b, fcntl.F_DUPFD, 5000 if os.sysconf("SC_OPEN_MAX") > 5000 else 500),
                 ("fcntl64", b, fcntl.F_DUPFD_CLOEXEC, 0), ("syscall", SYSCALLS["dup"], b)):
        deliver(a, b, b"abcd")
        first = b.recv(1)
        copy = libc(*call)
        yield first, os.read(copy, 2), os.write(copy, b"x"), os.get_inheritable(copy)
        yield os.close(copy), b.recv(10), a.recv(10)


def accept_flags_and_short_addresses():
    server = listener()
    for call in ("accept4",), ("syscall", SYSCALLS["accept4"]):
        for flags in 0, socket.SOCK_NONBLOCK, socket.SOCK_CLOEXEC:
            client = socket.create_connection(server.getsockname())
            address, size = buffer(b"." * 16), ctypes.c_uint(2)
            fd = libc(*call, server, address, ctypes.byref(size), flags)
            yield os.get_blocking(fd), os.get_inheritable(fd), address.raw, size.value
            yield os.write(fd, b"hi"), client.recv(10), prove(client)
    yield libc("accept4", server, None, None, 1), libc("accept", client, None, None)


def a_number_is_reused_for_a_file():
    def replace(fd):
        os.dup2(os.memfd_create("other"), fd)

    for close in (os.close, replace, lambda fd: libc("close_range", fd, fd, 0),
                  lambda fd: libc("syscall", SYSCALLS["close"], fd),
                  lambda fd: libc("syscall", SYSCALLS["close_range"], fd, fd, 0)):
        a, b = pair()
        fd = a.detach()
        close(fd)
        yield b.recv(1)
        opened = [os.memfd_create("file") for _ in range(10)]
        yield os.write(fd, b"plain"), os.pread(fd, 100, 0)
        for number in {fd, *opened}:
            os.close(number)


def _survives(sweep):
    server = listener()
    a, b = pair()
    deliver(a, b, b"before")
    yield b.recv(2)
    sweep({0, 1, 2, server.fileno(), a.fileno(), b.fileno()})
    yield b.recv(10), a.send(b"after"), b.recv(10)
    client = socket.create_connection(server.getsockname())
    yield client.send(b"new"), accept(server).recv(10)


def _others(keep):
    return sorted(set(map(int, os.listdir("/proc/self/fd"))) - keep)


def closing_every_other_descriptor():
    yield from _survives(lambda keep: [libc("close", fd) for fd in _others(keep)])


def closing_ranges():
    def sweep(keep):
        edges = sorted(keep)
        for low, high in zip(edges, edges[1:] + [1 << 32]):
            libc("close_range", low + 1, high - 1, 0)
    yield from _survives(sweep)


def closefrom():
    yield from _survives(lambda keep: libc("closefrom", max(keep) + 1))


def duplicating_onto_every_other_descriptor():
    def sweep(keep):
        for fd in _others(keep):
            os.dup2(0, fd)
    yield from _survives(sweep)


def descriptors_are_numbered_as_usual():
    server = listener()
    client = socket.create_connection(server.getsockname())
    yield server.fileno(), client.fileno(), accept(server).detach(), os.dup(0), os.dup(0)


def functions_from_the_handle_of_libc():
    itself = ctypes.CDLL("libc.so.6")
    a, b = pair()
    space = buffer(5)
    for read, write in ("read", "write"), ("__read", "__write"), ("recv", "send"):
        yield itself[write](a.fileno(), b"hello", 5, 0), read_exactly(b, 5)
        deliver(b, a, b"ab", b"cde")
        yield itself[read](a.fileno(), space, 5, 0), space.raw
    for close in "close", "__close":
        fd = pair()[1].detach()
        itself[close](fd)
        plain = [socket.socketpair() for _ in range(4)]
        yield any(end.fileno() == fd for ends in plain for end in ends)
        yield [(near.send(b"x"), far.send(b"y"), far.recv(9), near.recv(9)) for near, far in plain]


def what_libc_prints_by_itself():
    a, b = pair()
    saved = os.dup(2)
    os.dup2(a.fileno(), 2)
    libc("herror", b"prefix")
    os.dup2(saved, 2)
    libc("backtrace_symbols_fd", (ctypes.c_size_t * 100)(*range(1, 101)), 100, a)
    yield a.close(), read_to_end(b)

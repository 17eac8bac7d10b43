"""Flags, odd arguments and errors, which are easily lost when the library serves a call itself."""
import ctypes
import os
import select
import signal
import socket
import struct

from .calls import SYSCALLS
from .kit import (Background, Msghdr, buffer, deliver, epoll_of, file_of, hold_signal, iovecs, libc,
                  mmsghdrs, pair, read_to_end, reset, settle, until, unread, was_signalled)

RWF_APPEND, RWF_NOAPPEND, RWF_NOSIGNAL = 0x10, 0x20, 0x100
RW_FLAGS = [*(1 << bit for bit in range(12)), RWF_APPEND | RWF_NOAPPEND, 1 << 30]
MSG_CMSG_COMPAT = 1 << 31


def _receive_many(sock, count=3, flags=0, timeout=None):
    pieces = [buffer(3) for _ in range(count)]
    messages = mmsghdrs(pieces)
    result = libc("recvmmsg", sock, messages, count, flags, timeout)
    return result, [piece.raw[:message.size] for piece, message in zip(pieces, messages)]


def recvmmsg_after_data_and_a_reset():
    a, b = pair()
    deliver(a, b, b"abcd", b"e")
    reset(a, b)
    for _ in range(3):
        yield _receive_many(b)


def recvmmsg_that_a_reset_cuts_short():
    a, b = pair()
    deliver(a, b, b"abc")
    receiving = Background(_receive_many, b)
    until(lambda: unread(b) == 0)
    receiving.asleep()
    reset(a, b)
    yield receiving.result(), _receive_many(b), _receive_many(b)


def recvmmsg_with_odd_arguments():
    a, b = pair()
    deliver(a, b, b"abcdef")
    for timeout in (-1, 0), (0, 10**9), (0, 0):
        yield _receive_many(b, timeout=(ctypes.c_long * 2)(*timeout))
    yield _receive_many(b, 0), _receive_many(b, flags=MSG_CMSG_COMPAT), b.recv(9)
    yield libc("sendmmsg", a, mmsghdrs([]), 0, MSG_CMSG_COMPAT)


def every_flag_of_pwritev2_and_preadv2():
    a, b = pair()
    data, space = buffer(b"x"), buffer(1)
    for flags in RW_FLAGS:
        yield flags, libc("pwritev2", a, iovecs([data]), 1, -1, flags)
        deliver(a, b, b"y")
        yield libc("preadv2", b, iovecs([space]), 1, -1, flags), space.raw, unread(b)
        yield libc("pwritev2", a, None, 0, -1, flags), libc("preadv2", b, None, 0, -1, flags)


def pwritev2_without_a_signal():
    hold_signal(signal.SIGPIPE)
    a, b = pair()
    a.shutdown(socket.SHUT_WR)
    data = buffer(b"x")
    for flags in RWF_NOSIGNAL, 0:
        yield libc("pwritev2", a, iovecs([data]), 1, -1, flags), was_signalled(signal.SIGPIPE)
        yield libc("syscall", SYSCALLS["pwritev2"], a, iovecs([data]), 1, -1, 0, flags)
        yield was_signalled(signal.SIGPIPE), b.recv(1)


def every_flag_of_send_and_recv():
    data, space = buffer(b"abc"), buffer(2)
    out, into = (ctypes.pointer(Msghdr(iov=iovecs([b]), iov_count=1)) for b in (data, space))
    for flag in (1 << bit for bit in range(1, 32)):
        a, b = pair()
        yield flag, libc("send", a, data, 3, flag), libc("sendmsg", a, out, flag)
        deliver(a, b, b"defg")
        yield libc("recv", b, space, 2, flag), libc("recvmsg", b, into, flag), space.raw
        yield a.close(), read_to_end(b), b.close()


def addresses_of_odd_sizes():
    a, b = pair()
    data, name = buffer(b"x"), buffer(200)
    for size in 0, 1, 128, 129, 1 << 31:
        message = Msghdr(ctypes.addressof(name), size, iovecs([data]), 1)
        yield size, libc("sendto", a, data, 1, 0, name, size)
        yield libc("sendmsg", a, ctypes.byref(message), 0)
        deliver(a, b, b"abc")
        yield libc("recvmsg", b, ctypes.byref(message), 0), message.name_size
        yield libc("recvfrom", b, data, 1, 0, name, ctypes.byref(ctypes.c_uint(size))), unread(b)
    yield libc("recvfrom", b, data, 1, 0, name, None), unread(b)


def splice_and_sendfile_with_the_wrong_flags_or_ends():
    a, b = pair()
    reader, writer = os.pipe()
    os.write(writer, b"abc")
    deliver(b, a, b"def")
    for source, sink, flags in (reader, a, 16), (a, writer, 16), (writer, a, 0), (a, reader, 0):
        yield libc("splice", source, None, sink, None, 9, flags)
    for content in b"", b"data":
        with file_of(content) as file:
            for mode in os.O_WRONLY, os.O_PATH:
                yield libc("sendfile", a, os.open(f"/proc/self/fd/{file.fileno()}", mode), None, 9)
    yield libc("sendfile", a, reader, None, 9), libc("sendfile", reader, a, None, 9)
    yield a.recv(9), os.read(reader, 9), a.send(b"end"), a.close(), read_to_end(b)


def system_calls_that_count_down_their_timeout():
    a, b = pair()
    for fd in b.fileno(), os.pipe()[0]:
        entry = buffer(struct.pack("ihh", fd, select.POLLIN, 0))
        left = (ctypes.c_long * 2)(0, 10**6)
        yield libc("syscall", SYSCALLS["ppoll"], entry, 1, left, None, 0), list(left)
        left[1] = 10**6
        readable = (ctypes.c_ulong * 16)(1 << fd)
        yield libc("syscall", SYSCALLS["pselect6"], 64, readable, None, None, left, None), [*left]


def waits_with_odd_arguments():
    a, b = pair()
    a.send(b"x")
    settle(a, b)
    mask, epoll = buffer(128), epoll_of(b, select.EPOLLIN)
    entry = buffer(struct.pack("ihh", b.fileno(), select.POLLIN, 0))
    for size in 4, 8, 128:
        yield libc("syscall", SYSCALLS["ppoll"], entry, 1, None, mask, size)
        yield libc("syscall", SYSCALLS["pselect6"], 64, (ctypes.c_ulong * 16)(1 << b.fileno()),
                   None, None, None, (ctypes.c_size_t * 2)(ctypes.addressof(mask), size))
        yield libc("syscall", SYSCALLS["epoll_pwait"], epoll, buffer(64), 1, 0, mask, size)
    yield [libc("epoll_wait", epoll, buffer(64), capacity, 0) for capacity in (0, -1)]
    yield [libc("epoll_ctl", epoll, operation, b, buffer(16)) for operation in (0, 1, 4)]
    yield libc("epoll_ctl", epoll, 3, b, None), libc("shutdown", b, 3), libc("dup3", b, b, 0)

"""Reading and writing: sizes, flags and bad arguments."""
import ctypes
import os
import select
import socket
from socket import MSG_DONTWAIT, MSG_PEEK, MSG_TRUNC, MSG_WAITALL, SO_RCVLOWAT, SOL_SOCKET

from .kit import (MOMENT, PATIENCE, SO_PEEK_OFF, Background, attempt, await_event, buffer, deliver,
                  epoll_of, epolled, fill, iovecs, libc, noise, pair, polled, read_exactly,
                  read_to_end, selected, set_timeout, settle, soon, tiny_pair, unread)


def one_read_takes_many_writes():
    a, b = pair()
    for sender, receiver in (a, b), (b, a):
        deliver(sender, receiver, *(bytes([n]) for n in range(200)))
        yield receiver.recv(150)
        yield receiver.recv(150)
        yield attempt(receiver.recv, 1, MSG_DONTWAIT)


def many_reads_take_one_write():
    a, b = pair()
    deliver(a, b, b"abcdef", b"ghi")
    for size in 1, 2, 3, 1, 5:
        yield b.recv(size), unread(b), polled(b)


def sizes_around_the_largest_frame():
    a, b = pair()
    for size in 65510, 65511, 65512, 65535, 65536, 131022, 131023, 5_000_000:
        sending = Background(a.send, noise(size))
        yield b.recv(size, MSG_WAITALL), sending.result()


def a_large_read_after_a_jumbo_frame_fills_its_buffer_and_no_more():
    """The library expects another jumbo header, and may be wrong."""
    a, b = pair([(SOL_SOCKET, socket.SO_RCVBUF, 200_000)])
    for room in 65538, 65539, 65540:
        for sizes in [65536, 9], *([65535, more] for more in (1, 2, 3, 4, 5, 9)), [9, 65536]:
            deliver(a, b, noise(65536))
            read_exactly(b, 65536)
            deliver(a, b, *(noise(size, seed=size) for size in sizes))
            space = buffer(bytes(room) + b"beyond")
            count = libc("read", b, space, room)
            yield count, space.raw, read_exactly(b, sum(sizes) - count)


def a_read_leaves_no_header_in_the_rest_of_the_buffer():
    """Where later headers landed, there are zeroes: see the limits in docs/library.md."""
    a, b = pair()
    for pieces, space in ([b"ab"], buffer(b"." * 32)), ([b"ab", b"cd", b"ef"], buffer(32)):
        deliver(a, b, *pieces)
        yield libc("read", b, space, len(space)), space.raw


def scatter_and_gather():
    a, b = pair()
    yield os.writev(a.fileno(), [b"", b"ab", b"", b"cde", b"f"])
    yield a.sendmsg([b"gh", b"ijk"])
    settle(a, b)
    pieces = [bytearray(size) for size in (1, 0, 3, 4)]
    yield os.readv(b.fileno(), pieces), pieces
    yield b.recvmsg(10, 64)


def the_most_iovecs():
    a, b = pair()
    data = noise(1024 * 100)
    sending = Background(os.writev, a.fileno(), [data[n::1024] for n in range(1024)])
    pieces = [bytearray(100) for _ in range(1024)]
    yield b.recvmsg_into(pieces, 0, MSG_WAITALL), b"".join(pieces), sending.result()
    yield attempt(os.writev, a.fileno(), [b"x"] * 1025)
    yield attempt(a.sendmsg, [b"x"] * 1025)
    yield attempt(os.readv, b.fileno(), [bytearray(1)] * 1025)
    yield attempt(b.recvmsg_into, [bytearray(1)] * 1025)


def zero_length_writes():
    a, b = pair()
    yield a.send(b""), os.write(a.fileno(), b""), a.sendmsg([]), os.writev(a.fileno(), [b""])
    yield polled(b, select.POLLIN, MOMENT), unread(b)
    a.shutdown(socket.SHUT_WR)
    yield attempt(a.send, b""), attempt(os.write, a.fileno(), b"")
    yield attempt(os.writev, a.fileno(), [])


def zero_length_reads():
    a, b = pair(blocking=False)
    for _ in range(2):
        yield libc("read", b, buffer(1), 0), libc("readv", b, None, 0)
        yield libc("recv", b, buffer(1), 0, 0), libc("recv", b, buffer(1), 0, MSG_PEEK)
        deliver(a, b, b"x")
    yield b.recv(10)


def addresses_are_ignored():
    a, b = pair()
    yield a.sendto(b"abc", ("127.0.0.1", 9))
    settle(a, b)
    size = ctypes.c_uint(16)
    yield libc("recvfrom", b, buffer(1), 1, 0, buffer(16), ctypes.byref(size)), size.value
    yield b.recvfrom(10)


def bad_arguments_do_no_harm():
    a, b = pair()
    yield libc("write", a, None, 10), libc("send", a, 8, 10, 0)
    yield libc("writev", a, iovecs([buffer(1)]), -1), libc("readv", b, iovecs([buffer(1)]), -1)
    yield libc("sendmsg", a, None, 0), libc("recvmsg", b, None, 0)
    deliver(a, b, b"intact")
    yield libc("read", b, None, 10)
    yield libc("pread", b, buffer(1), 1, 0), libc("pwrite", a, b"x", 1, 0)
    yield attempt(b.recv, 10, socket.MSG_ERRQUEUE)
    yield b.recv(10)


def success_leaves_errno_alone():
    a, b = pair()
    for call in (("write", a, b"abc", 3), ("recv", b, buffer(9), 9, MSG_PEEK),
                 ("read", b, buffer(9), 9), ("shutdown", a, socket.SHUT_WR),
                 ("read", b, buffer(9), 9), ("close", a.detach)):
        ctypes.set_errno(77)
        yield libc(*(word() if callable(word) else word for word in call)), ctypes.get_errno()


def peek():
    a, b = pair()
    yield attempt(b.recv, 10, MSG_PEEK | MSG_DONTWAIT)
    deliver(a, b, b"ab", b"c", b"defg")
    for size in 1, 3, 100:
        yield b.recv(size, MSG_PEEK), unread(b)
    yield b.recv(4), b.recv(100, MSG_PEEK), b.recv(100)


def peek_far_ahead():
    a, b = pair([(SOL_SOCKET, socket.SO_RCVBUF, 200_000)])
    deliver(a, b, *(noise(n % 97 + 1, n) for n in range(600)), noise(40_000))
    yield unread(b), b.recv(100_000, MSG_PEEK), b.recv(50_000, MSG_PEEK), b.recv(100_000)


def peek_waits():
    a, b = pair()
    soon(a.send, b"ab")
    yield b.recv(10, MSG_PEEK)
    soon(a.send, b"cd")
    yield b.recv(4, MSG_PEEK | MSG_WAITALL)
    soon(a.close)
    yield b.recv(5, MSG_PEEK | MSG_WAITALL), b.recv(10)


def peek_offset():
    a, b = pair()
    yield attempt(b.setsockopt, SOL_SOCKET, SO_PEEK_OFF, 0)
    deliver(a, b, b"abc", b"def", b"ghi")
    for flags in MSG_PEEK, MSG_PEEK, 0, MSG_PEEK, 0, 0, 0:
        yield b.recv(2, flags), attempt(b.getsockopt, SOL_SOCKET, SO_PEEK_OFF)


def peeking_past_the_end_leaves_it_readable():
    for blocking in False, True:
        a, b = pair(blocking=blocking)
        set_timeout(b, socket.SO_RCVTIMEO, MOMENT)
        attempt(b.setsockopt, SOL_SOCKET, SO_PEEK_OFF, 0)
        deliver(a, b, b"abc")
        yield b.recv(9, MSG_PEEK), attempt(b.recv, 9, MSG_PEEK)
        yield polled(b, select.POLLIN), epolled(epoll_of(b, select.EPOLLIN))


def wait_for_all():
    a, b = pair()
    deliver(a, b, b"ab")
    soon(deliver, a, b, b"c", b"defg")
    yield b.recv(6, MSG_WAITALL)
    yield b.recv(6, MSG_WAITALL | MSG_DONTWAIT)
    soon(lambda: (a.send(b"hi"), a.close()))
    yield b.recv(6, MSG_WAITALL), b.recv(6, MSG_WAITALL)


def truncate_discards():
    a, b = pair()
    deliver(a, b, b"abc", b"def", b"ghi", b"jkl")
    space = buffer(b"....")
    yield libc("recv", b, space, 4, MSG_TRUNC), space.raw
    yield libc("recv", b, None, 100, MSG_TRUNC | MSG_PEEK)
    yield libc("recv", b, None, 3, MSG_TRUNC), b.recv(100)


def bytes_in_queue_as_a_control_message():
    tcp_inq = 36
    a, b = pair([(socket.IPPROTO_TCP, tcp_inq, 1)])
    deliver(b, a, b"abc", b"def", b"ghi")
    for size in 2, 4, 100:
        yield a.recvmsg(size, 64)


def low_water_mark_holds_a_read():
    a, b = pair()
    b.setsockopt(SOL_SOCKET, SO_RCVLOWAT, 8)
    yield b.getsockopt(SOL_SOCKET, SO_RCVLOWAT)
    deliver(a, b, b"ab", b"cd")
    soon(a.send, b"12345678")
    yield b.recv(100)
    deliver(a, b, b"ij", b"kl")
    yield b.recv(3), b.recv(100, MSG_DONTWAIT)


def low_water_mark_holds_readiness():
    a, b = pair()
    b.setsockopt(SOL_SOCKET, SO_RCVLOWAT, 8)
    epoll = epoll_of(b, select.EPOLLIN)
    for piece in b"ab", b"cd", b"efg", b"h":
        deliver(a, b, piece)
        yield polled(b), selected(b), epolled(epoll)
    yield b.recv(1), polled(b)
    a.close()
    yield await_event(b, select.POLLIN), b.recv(100)


def cork_and_more():
    a, b = pair()
    a.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
    yield a.send(b"ab"), a.send(b"cd", socket.MSG_MORE), a.send(b"ef", socket.MSG_EOR)
    a.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
    yield read_exactly(b, 6)


def zero_copy_send():
    so_zerocopy, msg_zerocopy = 60, 0x4000000
    a, b = pair()
    a.setsockopt(SOL_SOCKET, so_zerocopy, 1)
    pieces = [noise(20_000, seed) for seed in range(3)]
    for piece in pieces:
        yield a.send(piece, msg_zerocopy), read_exactly(b, len(piece))
        yield await_event(a, select.POLLERR), a.recvmsg(0, 256, socket.MSG_ERRQUEUE)[1][0][2][:16]


def tiny_buffers_blocking():
    a, b = tiny_pair()
    sending = Background(lambda: (a.send(noise(300_000)), a.close()))
    yield read_to_end(b, 777), sending.result()


def a_short_write_is_followed_by_other_data():
    a, b = tiny_pair()
    taken = fill(a, noise(1_000_000))
    yield polled(a), attempt(a.send, b"x" * 70_000, MSG_DONTWAIT)
    reading = Background(read_to_end, b)
    yield polled(a, select.POLLOUT, PATIENCE), a.send(b"else"), a.send(noise(100_000, 1))
    a.close()
    yield reading.result() == taken + b"else" + noise(100_000, 1)


def a_short_write_is_followed_by_close():
    a, b = tiny_pair()
    taken = fill(a, noise(1_000_000))
    a.close()
    yield read_to_end(b) == taken, attempt(b.recv, 1)

"""A program that takes the peer's options reads the same payload as one on plain TCP."""
import os
import socket

from . import kit
from .kit import SOL_INSPACE, attempt, deliver, pair

BIG_OPTION = bytes([200, 252]) + bytes(250)


def _taking_options():
    a, b = pair(blocking=False)
    if kit.UPGRADED:
        b.setsockopt(SOL_INSPACE, kit.INSPACE_RECEIVE, 1)
    return a, b


def splice_with_a_full_queue():
    (a, b), (reader, writer), spliced = _taking_options(), os.pipe(), b""
    for number in range(300):
        a.send(b"<")
        if kit.UPGRADED:
            a.setsockopt(SOL_INSPACE, kit.INSPACE_SEND, BIG_OPTION)
        deliver(a, b, b"%03d>" % number)
        while (count := attempt(os.splice, b.fileno(), writer, 99)) != "EAGAIN":
            if count != "ENOBUFS":
                spliced += os.read(reader, count)
                continue
            while attempt(b.getsockopt, SOL_INSPACE, kit.INSPACE_NEXT, 300) != "EAGAIN":
                pass
    yield spliced


def splice_stops_at_the_mark():
    for inline in 0, 1:
        (a, b), (reader, writer) = _taking_options(), os.pipe()
        b.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, inline)
        deliver(a, b, b"ab")
        deliver(a, b, b"cd!", flags=socket.MSG_OOB)
        deliver(a, b, b"ef", b"gh")
        yield os.read(reader, os.splice(b.fileno(), writer, 99)), kit.at_mark(b), b.recv(1)
        yield os.read(reader, os.splice(b.fileno(), writer, 99))

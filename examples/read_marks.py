#!/usr/bin/python3
"""Accepts one connection, and prints its payload and options in the order that they were sent.

    inspace run -- ./read_marks.py PORT
"""
import contextlib
import select
import socket
import struct
import sys
from collections.abc import Iterator

# From inspace.h
SOL_INSPACE, INSPACE_RECEIVE, INSPACE_NEXT, INSPACE_POLL_OPTION = 0x4953, 12, 13, 0x80
OPTION = struct.Struct("QBB254s")


def take_options(connection: socket.socket) -> Iterator[tuple[int, str]]:
    with contextlib.suppress(BlockingIOError):
        while True:
            record = connection.getsockopt(SOL_INSPACE, INSPACE_NEXT, OPTION.size)
            offset, kind, size, data = OPTION.unpack(record)
            yield offset, f"<{kind}:{data[:size].hex()} at {offset}>"


def show(connection: socket.socket) -> None:
    poller = select.poll()
    poller.register(connection, select.POLLIN | INSPACE_POLL_OPTION)
    position, ended = 0, False
    while not ended:
        payload = b""
        if not poller.poll()[0][1] & INSPACE_POLL_OPTION:
            payload = connection.recv(4096)
            ended = not payload
        for offset, text in take_options(connection):
            sys.stdout.buffer.write(payload[:offset - position] + text.encode())
            payload, position = payload[offset - position:], offset
        sys.stdout.buffer.write(payload)
        sys.stdout.buffer.flush()
        position += len(payload)


def main(port: str) -> None:
    address = ("::", int(port))
    with socket.create_server(address, family=socket.AF_INET6, dualstack_ipv6=True) as listener:
        try:
            listener.setsockopt(SOL_INSPACE, INSPACE_RECEIVE, 1)
        except OSError:
            sys.exit("read_marks.py: run this under libinspace.so")
        connection = listener.accept()[0]
        try:
            show(connection)
        except OSError as error:
            sys.exit(f"read_marks.py: {error}. Is the client under libinspace.so?")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])

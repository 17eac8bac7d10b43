"""inspace.h for Python. The numbers are written out, since programs depend on them."""
import contextlib
import ctypes
import socket
import struct

from compat.scenarios.kit import listener, settle, tcp

SOL_INSPACE = 0x4953
(INFO, MODE, HANDSHAKE, PREFER, LAYOUT, REQUIRE, PREFIX, SUFFIX, PEER_PREFIX, PEER_SUFFIX, SEND,
 RECEIVE, NEXT, KEEP_FRAMED, ENCRYPT, PEER_KEY, PEER_NAME, PEER_USER, SESSION_ID,
 REKEY) = range(1, 21)
ON, AUTO, AFTER_HANDSHAKE, OFF = range(4)
EXPLICIT = SPACE = TAIL = 1
POLL_OPTION = 0x80
STATES = ["unconnected", "connecting", "ordinary", "upgraded", "listening"]
SENDS_FRAMES, RECEIVES_FRAMES, FRAMED = 1, 2, 3
ENCRYPTED, POST_QUANTUM = 4, 8
OPTION_SIZE = 264

_bare_write = ctypes.CDLL("libc.so.6")["__write_nocancel"]  # goes round the library


def put(sock, name, value):
    sock.setsockopt(SOL_INSPACE, name, value)


def get(sock, name, *size):
    return sock.getsockopt(SOL_INSPACE, name, *size)


def info(sock):
    state, flags, reason = struct.unpack("II32s", get(sock, INFO, 40))
    return STATES[state], flags, reason.rstrip(b"\0").decode()


def framing(*sockets):
    return [info(sock)[1] for sock in sockets]


def decode_option(record):
    offset, kind, size, data = struct.unpack("QBB254s", record)
    return offset, kind, data[:size]


def take_options(sock):
    taken = []
    with contextlib.suppress(BlockingIOError):
        while True:
            taken.append(decode_option(get(sock, NEXT, OPTION_SIZE)))
    return taken


def send_with(sock, options, payload=b"", flags=0):
    return sock.sendmsg([payload], [(SOL_INSPACE, SEND, options)], flags)


def chosen(choices):
    return [(SOL_INSPACE, name, value) for name, value in choices.items()]


def connection(client={}, server={}, first=None):
    """Both ends, each with these choices. `first` is written before the server accepts."""
    nodelay = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    with listener(options=[nodelay, *chosen(server)]) as listening:
        sock = tcp(options=[nodelay, *chosen(client)])
        sock.connect(listening.getsockname())
        if first:
            sock.sendall(first)
        return sock, listening.accept()[0]


def say(sender, receiver, payload):
    sender.sendall(payload)
    assert receiver.recv(len(payload), socket.MSG_WAITALL) == payload


def inject(sender, receiver, octets):
    """Plays another implementation, by going round the library."""
    octets = bytes(octets)
    assert _bare_write(sender.fileno(), octets, len(octets)) == len(octets)
    if receiver:
        settle(sender, receiver)

"""The library's side of ipc/control.h, so that the daemon can be tested alone."""

import dataclasses
import errno
import functools
import ipaddress
import re
import socket
import struct

from harness import TIMEOUT, build

VERSION = 1
CALL, WANT_PORT, PAYLOAD, ADMIN = range(1, 5)
CONNECT, LISTEN, PAUSE = range(1, 4)
REQUIRES_UPGRADE, AWAITS_PAYLOAD, FAST_OPEN, KEEPS_FRAMES, EXPLICITLY = (1 << i for i in range(5))
MODES = ["on", "auto", "handshake", "off"]
REPLIES = [None, "alive", "port", "upgraded", "ordinary", "declined", "failed", "listening",
           "nudge", "held", "forwarded", "encrypted", "refused"]
SWITCHES = [None, "request", "confirm", "refuse"]
SO_COOKIE = 57

MESSAGE = struct.Struct("HHIQ")
REQUEST = struct.Struct("6B16sHIiiHH")
REPLY = struct.Struct("BBH16sH16sH" + "IIBB2x" * 2 + "HH")


@functools.cache
def reasons():
    return re.findall(r'X\(\w+, "([\w-]*)"', (build.SOURCE / "proto/reason.h").read_text())


def pack_address(text):
    address = ipaddress.ip_address(text)
    return address.packed if address.version == 6 else bytes(10) + b"\xff\xff" + address.packed


def unpack_address(packed):
    address = ipaddress.IPv6Address(packed)
    return str(address.ipv4_mapped or address)


def request(address="127.0.0.1", port=9, *, kind=CONNECT, flags=0, mode="on", explicit=False,
            space=False, tail=False, scope=0, prefix=b"", suffix=b"", encryption=b""):
    return REQUEST.pack(kind, flags, MODES.index(mode), explicit, space, tail,
                        pack_address(address), port, scope, 16, 0, len(prefix),
                        len(suffix)) + prefix + suffix + encryption


@dataclasses.dataclass
class Start:
    payload: int = 0
    bare: int = 0
    shifted: bool = False
    switch: str | None = None


class Reply:
    def __init__(self, message):
        kind, reason, error, *fields, prefix_size, suffix_size = REPLY.unpack_from(message)
        self.kind, self.reason = REPLIES[kind], reason
        self.error = errno.errorcode.get(error)
        self.local = unpack_address(fields[0]), fields[1]
        self.peer = unpack_address(fields[2]), fields[3]
        self.received = Start(*fields[4:7], SWITCHES[fields[7]])
        self.sent = Start(*fields[8:11], SWITCHES[fields[11]])
        self.prefix = message[REPLY.size:][:prefix_size]
        self.suffix = message[REPLY.size + prefix_size:][:suffix_size]
        self.part = message[REPLY.size + prefix_size + suffix_size:]
        assert len(self.suffix) == suffix_size
        assert bool(self.part) == (self.kind in ("encrypted", "refused"))

    def __str__(self):
        """Such as "upgraded", "ordinary legacy" or "failed refused ECONNREFUSED"."""
        return " ".join(filter(None, [self.kind, reasons()[self.reason], self.error]))


class Call:
    """A request on its channel. Closing it closes the socket too."""

    def __init__(self, session, sock, message, version=VERSION):
        self.session, self.socket = session, sock
        self.cookie = struct.unpack("Q", sock.getsockopt(socket.SOL_SOCKET, SO_COOKIE, 8))[0]
        self.near, self.far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.near.settimeout(TIMEOUT)
        self.attached = []
        socket.send_fds(self.near, [message], [sock.fileno()])
        session.send(CALL, cookie=self.cookie, attached=[self.far], version=version)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.hang_up()
        self.socket.close()

    def hang_up(self):
        self.near.close()
        self.far.close()

    def next(self):
        message, self.attached, *_ = socket.recv_fds(self.near, 1 << 17, 1)
        return Reply(message)

    def reply(self):
        """The next one that is not a heartbeat."""
        for _ in range(TIMEOUT * 5):
            if (reply := self.next()).kind != "alive":
                return reply
        raise TimeoutError("only heartbeats")

    def expect(self, outcome):
        """The last reply, which must read as `outcome`."""
        while (reply := self.reply()).kind == "port":
            pass
        assert str(reply) == outcome, f"{reply} instead of {outcome}"
        return reply

    def take_back(self):
        """Whether the request was still there."""
        self.far.setblocking(False)
        try:
            self.far.recv(1)
        except BlockingIOError:
            return False
        return True

    def want_port(self, within_ms=200):
        self.session.send(WANT_PORT, within_ms, self.cookie)

    def write(self, payload):
        self.session.send(PAYLOAD, 0, self.cookie, payload)


class Session:
    def __init__(self, path=None, fd=None):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET, fileno=fd)
        self.socket.settimeout(TIMEOUT)
        if path:
            self.socket.connect(str(path))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()

    def send(self, kind, value=0, cookie=0, data=b"", attached=(), version=VERSION):
        message = MESSAGE.pack(version, kind, value, cookie) + data
        socket.send_fds(self.socket, [message], [file.fileno() for file in attached])

    def connect(self, address, port, sock=None, **settings):
        sock = sock or socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        return Call(self, sock, request(address, port, **settings))

    def has_ended(self):
        try:
            message = self.socket.recv(REPLY.size)
            return not message or Reply(message).kind == "declined"
        except ConnectionResetError:
            return True


def connect(host, address, port, sock=None, **settings):
    """Starts a connect on `host`, in a session of its own."""
    sock = sock or host.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    sock.settimeout(TIMEOUT)
    session = host.network.enter(Session(host.socket_path))
    return host.network.enter(session.connect(address, port, sock, **settings))


def inherit_linger(listener, accepted):
    """A queued connection is set to reset on close."""
    name = socket.SOL_SOCKET, socket.SO_LINGER
    accepted.setsockopt(*name, listener.getsockopt(*name, 8))


class Listener:
    """An upgraded listener for both IP versions, and its accept queue."""

    def __init__(self, host, port):
        self.socket = host.socket(socket.AF_INET6)
        self.socket.bind(("::", port))
        with Session(host.socket_path) as session:
            call = Call(session, self.socket, request(kind=LISTEN))
            call.expect("listening")
            call.hang_up()
        self.queue = host.network.enter(Session(fd=call.attached[0]))
        self.socket.listen()

    def accept(self):
        """The next Upgraded Connection, with nothing to frame its stream."""
        message, attached, *_ = socket.recv_fds(self.queue.socket, 1 << 17, 1)
        assert str(Reply(message)) == "upgraded"
        accepted = socket.socket(fileno=attached[0])
        inherit_linger(self.socket, accepted)
        accepted.settimeout(TIMEOUT)
        return accepted

"""A daemon's listeners, seen from both sides: a scripted client, and the library's end."""

import functools
import itertools
import json
import select
import socket

from control import caller
from harness import TIMEOUT, Frame, SynData, option
from harness.innerspace import EXID_ECHO_COOKIE, EXID_MODE_SWITCH, EXPERIMENT, split_options

PORT = 80
KEEPS_SETTINGS = 1 << 5
COOKIE_ROOM = b"\x01" * 48
SWITCH_REQUEST, SWITCH_CONFIRM, SWITCH_REFUSE = (
    option(EXPERIMENT, bytes([flags]), exid=EXID_MODE_SWITCH) for flags in (1, 0, 2))


def read_exactly(sock, size):
    data = bytearray()
    while len(data) < size and (more := sock.recv(size - len(data))):
        data += more
    return bytes(data)


def is_readable(sock, within):
    return bool(select.select([sock], [], [], within)[0])


def cookie_in(syn_ack):
    """The EchoCookie options of a SYN/ACK-U, ready to echo."""
    return b"".join(option(kind, data) for kind, data in split_options(syn_ack.syn_data.suffix)
                    if (kind, data[:2]) == (EXPERIMENT, EXID_ECHO_COOKIE.to_bytes(2, "big")))


def echo_of(syn_ack, payload=b"", **frame):
    return syn_ack.reply("PA", data=bytes(Frame(payload, cookie_in(syn_ack), **frame)))


class Listener:
    """Stands in for the library in one process."""

    def __init__(self, host, sock):
        self.host, self.socket, self.queue = host, sock, None

    def call(self, kind=caller.LISTEN, about=None, **settings):
        """Over the accept queue once there is one, as the library does."""
        session = self.queue or caller.Session(self.host.socket_path)
        call = caller.Call(session, about or self.socket, caller.request(kind=kind, **settings))
        reply = call.reply()
        call.hang_up()
        if call.attached or not self.queue:
            session.socket.close()
        if call.attached:
            self.queue = self.host.network.enter(caller.Session(fd=call.attached[0]))
        return str(reply)

    def next(self):
        """A message from the accept queue, and the socket that came with it."""
        message, attached, *_ = socket.recv_fds(self.queue.socket, 1 << 17, 1)
        sock = self.host.network.enter(socket.socket(fileno=attached[0])) if attached else None
        if sock:
            caller.inherit_linger(self.socket, sock)
        return caller.Reply(message), sock

    def accept(self):
        reply, sock = self.next()
        assert reply.kind == "upgraded"
        sock.settimeout(TIMEOUT)
        return reply, sock

    def has_message(self, within=0.3):
        return is_readable(self.queue.socket, within)

    def close(self):
        self.socket.close()
        self.queue.socket.close()


class Scene:
    def __init__(self, net, family=4, **link):
        self.net, self.family = net, family
        self.client, self.server = net.pair(daemons=False, **link)
        self.server.start_daemon()
        self.address = self.server.ip(family)
        self.domain = socket.AF_INET if family == 4 else socket.AF_INET6
        self._ports = itertools.count(40000)

    @functools.cached_property
    def peer(self):
        """Once this is used, the client's kernel hears no TCP."""
        return self.client.raw_peer()

    def configure(self, config):
        self.server.daemon.stop()
        self.server.start_daemon(config=config)

    def bound(self, *options, address="", port=PORT, domain=None):
        sock = self.server.socket(domain or self.domain)
        for setting in options:
            sock.setsockopt(*setting)
        sock.bind((address, port))
        sock.settimeout(TIMEOUT)
        return sock

    def listen(self, *options, backlog=16, expect="listening", sock=None, **settings):
        listener = Listener(self.server, sock or self.bound(*options))
        assert listener.call(**settings) == expect
        listener.socket.listen(backlog)
        return listener

    def syn(self, data=SynData(), address=None, port=PORT, **fields):
        """A SYN-U, unless `data` says otherwise, from a new port."""
        fields.setdefault("sport", next(self._ports))
        return self.peer.syn(address or self.address, port, data, **fields)

    def answer(self, syn, kind="SYN/ACK-U"):
        return self.peer.expect(kind, dport=syn.sport)

    def assert_unanswered(self, *syns):
        self.peer.expect_none(where=lambda segment: segment.dport in {syn.sport for syn in syns})

    def handshake(self, data=SynData(), **fields):
        """Completes one, and returns its SYN/ACK-U."""
        syn_ack = self.answer(self.syn(data, **fields))
        self.peer.send(syn_ack.reply())
        return syn_ack

    def kernel_connect(self, data=SynData(), address=None, port=PORT, sock=None, host=None):
        """Linux's own client sends the SYN-U. Returns it with the SYN/ACK-U's data unread."""
        tcp_fastopen_no_cookie = 34
        address = address or self.address
        domain = socket.AF_INET6 if ":" in address else socket.AF_INET
        sock = sock or (host or self.client).socket(domain)
        sock.setsockopt(socket.IPPROTO_TCP, tcp_fastopen_no_cookie, 1)
        sock.setblocking(False)
        sock.sendto(bytes(data), socket.MSG_FASTOPEN, (address, port))
        sock.settimeout(TIMEOUT)
        return sock

    def counter(self, name):
        return json.loads(self.server.inspace("status", "--json").text)["counters"][name]

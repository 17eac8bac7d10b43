"""A client with a daemon, facing a scripted server."""

import contextlib
import json
import signal
import socket
from pathlib import Path

from control import caller
from harness import Frame, SynData, wait_until

PORT = 80
PADDING = bytes([1]) * 48
SWITCH_REQUEST = bytes.fromhex("fe05494d01")
SWITCH_CONFIRM = bytes.fromhex("fe05494d00")


def whitelist(host):
    """Each entry's state, by port."""
    entries = json.loads(host.inspace("whitelist", "list", "--json").text)
    return {entry["port"]: entry["state"] for entry in entries}


def status(host):
    return json.loads(host.inspace("status", "--json").text)


def read_exactly(sock, size):
    data = b""
    while len(data) < size and (more := sock.recv(size - len(data))):
        data += more
    return data


@contextlib.contextmanager
def stopped(daemon):
    daemon.send_signal(signal.SIGSTOP)
    wait_until(lambda: "(stopped)" in Path(f"/proc/{daemon.pid}/status").read_text(), "it to stop")
    try:
        yield
    finally:
        daemon.send_signal(signal.SIGCONT)


class Scene:
    def __init__(self, net, family=4, **daemon):
        self.client, self.server = net.pair(daemons=False)
        self.client.start_daemon(**daemon)
        self.family, self.address = family, self.server.ip(family)
        self.peer = self.server.raw_peer(PORT)

    def socket(self):
        return self.client.socket(socket.AF_INET if self.family == 4 else socket.AF_INET6)

    def connect(self, sock=None, **settings):
        return caller.connect(self.client, self.address, PORT, sock, **settings)

    def dual(self, sock=None, **settings):
        """The call, its SYN-U and its Ordinary SYN."""
        call = self.connect(sock, **settings)
        return call, self.expect_new("SYN-U"), self.expect_new(
            "SYN-O" if settings.get("explicit") else "SYN")

    def expect_new(self, kind):
        """A SYN that is not a retransmission."""
        def is_first(syn):
            return syn is self.peer.segments(kind=kind, sport=syn.sport, seq=syn.seq)[0]
        return self.peer.expect(kind, is_first)

    def expect_reset(self, syn, seq):
        return self.peer.expect("RST", sport=syn.sport, seq=seq % (1 << 32))

    def upgrade(self, answer=SynData(), sock=None, **settings):
        """The call, its reply, the SYN-U and the SYN/ACK-U."""
        call = self.connect(sock, **settings)
        syn_u = self.expect_new("SYN-U")
        syn_ack = self.peer.syn_ack(syn_u, answer)
        return call, call.expect("upgraded"), syn_u, syn_ack

    def pin(self, state="upgraded"):
        self.client.inspace("whitelist", "add", self.server.endpoint(PORT, self.family),
                            "--state", state)

    def assert_carries_data(self, call, syn_ack):
        """The kernel has the connection, with the right numbers both ways."""
        ack = self.peer.expect("ACK", sport=syn_ack.dport)
        assert (ack.seq, ack.ack) == (syn_ack.ack, syn_ack.end)
        assert call.socket.getsockname()[1] == syn_ack.dport
        call.socket.sendall(b"ping")
        ping = self.peer.expect("DATA", sport=syn_ack.dport)
        assert (ping.seq, ping.ack, ping.data) == (syn_ack.ack, syn_ack.end, b"ping")
        self.peer.send(ping.reply("PA", data=bytes(Frame(b"pong"))))
        assert read_exactly(call.socket, 8) == bytes(Frame(b"pong"))

    def assert_never_completed(self, syn):
        sent = self.peer.segments(src=syn.src, sport=syn.sport)
        assert {segment.kind for segment in sent} <= {syn.kind, "SYN", "RST"}

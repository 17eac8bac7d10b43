"""A scripted peer: send this segment, expect that one."""

import socket
import time

from .capture import Capture
from .innerspace import MSS, SACK_OK, TIMESTAMPS, WINDOW_SCALE, option
from .packet import Segment, icmp_error
from .wait import TIMEOUT, wait_until


def syn_options(mss=1460, scale=7, sack=True, clock=1, answering=None):
    """The usual Outer options of a SYN, or of the SYN/ACK `answering` one. None omits each."""
    echo = (answering and answering.option(TIMESTAMPS) or bytes(4))[:4]
    return b"".join([
        option(MSS, mss.to_bytes(2, "big")) if mss is not None else b"",
        option(SACK_OK) if sack else b"",
        option(TIMESTAMPS, clock.to_bytes(4, "big") + echo) if clock is not None else b"",
        option(WINDOW_SCALE, bytes([scale])) if scale is not None else b"",
    ])


class RawPeer(Capture):
    """Takes one TCP port, or all of them, away from its host's kernel."""

    def __init__(self, host, port, interface):
        super().__init__(host, interface)
        self.host, self.port = host, port
        self._taken = set()
        self._senders = {
            version: host.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW)
            for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6))
        }
        match = f"tcp dport {port}" if port else "meta l4proto tcp"
        host.nft(f"table inet raw_peer {{ chain input {{ type filter hook input priority 0; "
                 f"{match} drop; }}; }}")

    def send(self, segment):
        self._send_packet(bytes(segment), segment.dst)
        return segment

    def _send_packet(self, packet, address):
        self._senders[packet[0] >> 4].sendto(packet, (address, 0))

    def send_icmp(self, about, kind, code, value=0):
        """Answers a segment with an ICMP or ICMPv6 error."""
        self._send_packet(icmp_error(about.dst, about, kind, code, value), about.src)

    def syn(self, address, port, data=b"", **fields):
        """Sends a SYN, or with SynData a SYN-U."""
        source = self.host.ip(6 if ":" in address else 4)
        usual = dict(src=source, sport=self.port or 40000, seq=1000, options=syn_options())
        return self.send(Segment(dst=address, dport=port, flags="S", data=bytes(data),
                                 **usual | fields))

    def syn_ack(self, syn, data=None, **fields):
        """Answers as a legacy server, which ignores SYN data, or with SynData as upgraded."""
        ack = syn.seq + 1 if data is None else syn.end
        usual = dict(seq=5000, ack=ack, options=syn_options(answering=syn))
        return self.send(syn.reply("SA", data=bytes(data or b""), **usual | fields))

    def pending(self, where=None, **fields):
        """The matching segments that have come in and that expect has not yet returned."""
        own = {end.ip(version) for end in self.host.interfaces for version in (4, 6)}
        return [
            segment for segment in self.segments(where, **fields)
            if segment.dst in own and self.port in (None, segment.dport)
            and id(segment) not in self._taken
        ]

    def expect(self, kind=None, where=None, timeout=TIMEOUT, **fields):
        """Takes the earliest matching segment. Others stay for later calls."""
        fields |= {"kind": kind} if kind else {}
        segment = wait_until(lambda: self.pending(where, **fields), f"{fields}", timeout)[0]
        self._taken.add(id(segment))
        return segment

    def expect_none(self, kind=None, where=None, within=0.3, **fields):
        time.sleep(within)
        unexpected = self.pending(where, **fields | ({"kind": kind} if kind else {}))
        assert not unexpected

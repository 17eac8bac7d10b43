"""TCP segments in IPv4 and IPv6 packets."""

import dataclasses
import socket
import struct

from .innerspace import INSPACE_O, INSPACE_U, TIMESTAMPS, SynData, pad, split_options

FLAGS = dict(S=0x02, F=0x01, R=0x04, P=0x08, A=0x10, U=0x20, E=0x40, C=0x80)
TCP_HEADER = struct.Struct("!HHIIBBH2xH")
DONT_FRAGMENT = 0x4000
MODULUS = 1 << 32


def checksum(data):
    """RFC 1071. As 2**16 is 1 modulo 0xFFFF, a remainder sums the words."""
    return -int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF


def _with_checksum(data, at, pseudo_header=b"", error=0):
    return data[:at] + struct.pack("!H", checksum(pseudo_header + data) ^ error) + data[at + 2:]


def _packed(address):
    return socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address)


def _pseudo_header(src, dst, protocol, size):
    return _packed(src) + _packed(dst) + struct.pack("!IH", size, protocol)


def ip_packet(src, dst, protocol, body, tos=0, ttl=64):
    addresses = _packed(src) + _packed(dst)
    if ":" in src:
        header = struct.pack("!IHBB", 6 << 28 | tos << 20, len(body), protocol, ttl)
        return header + addresses + body
    header = struct.pack("!BBHHHBBH", 0x45, tos, 20 + len(body), 0, DONT_FRAGMENT, ttl, protocol, 0)
    return _with_checksum(header + addresses, 10) + body


def icmp_error(src, about, kind, code, value=0):
    """The packet in which `src` tells the sender of the segment `about` of an error."""
    body = struct.pack("!BBHI", kind, code, 0, value) + bytes(about)[:512]
    if ":" not in src:
        return ip_packet(src, about.src, socket.IPPROTO_ICMP, _with_checksum(body, 2))
    pseudo_header = _pseudo_header(src, about.src, socket.IPPROTO_ICMPV6, len(body))
    return ip_packet(src, about.src, socket.IPPROTO_ICMPV6, _with_checksum(body, 2, pseudo_header))


@dataclasses.dataclass
class Segment:
    """bytes() encodes the whole IP packet."""

    src: str
    sport: int
    dst: str
    dport: int
    flags: str = "A"  # letters of FLAGS, in that order when decoded: "S", "SA", "PA", "RA"
    seq: int = 0
    ack: int = 0
    data: bytes = b""
    options: bytes = b""  # Outer options
    window: int = 65535
    urgent: int = 0
    tos: int = 0
    ttl: int = 64
    bad_checksum: bool = False  # when encoding only
    time: float = dataclasses.field(default=0, compare=False)

    @classmethod
    def decode(cls, packet, time=0):
        """Returns None for a packet that is not TCP."""
        if len(packet) >= 40 and packet[0] >> 4 == 4 and packet[9] == socket.IPPROTO_TCP:
            src, dst = socket.inet_ntoa(packet[12:16]), socket.inet_ntoa(packet[16:20])
            tos, ttl = packet[1], packet[8]
            tcp = packet[(packet[0] & 15) * 4:int.from_bytes(packet[2:4], "big") or None]
        elif len(packet) >= 60 and packet[0] >> 4 == 6 and packet[6] == socket.IPPROTO_TCP:
            src, dst = (socket.inet_ntop(socket.AF_INET6, packet[at:at + 16]) for at in (8, 24))
            tos, ttl = int.from_bytes(packet[:2], "big") >> 4 & 0xFF, packet[7]
            tcp = packet[40:]
        else:
            return None
        sport, dport, seq, ack, offset, bits, window, urgent = TCP_HEADER.unpack_from(tcp)
        flags = "".join(letter for letter, bit in FLAGS.items() if bits & bit)
        size = (offset >> 4) * 4
        return cls(src, sport, dst, dport, flags, seq, ack, tcp[size:], tcp[20:size], window,
                   urgent, tos, ttl, time=time)

    def __bytes__(self):
        options = pad(self.options)
        tcp = TCP_HEADER.pack(
            self.sport, self.dport, self.seq % MODULUS, self.ack % MODULUS,
            (5 + len(options) // 4) << 4, sum(FLAGS[letter] for letter in self.flags),
            self.window, self.urgent,
        ) + options + bytes(self.data)
        pseudo_header = _pseudo_header(self.src, self.dst, socket.IPPROTO_TCP, len(tcp))
        tcp = _with_checksum(tcp, 16, pseudo_header, 0x5555 if self.bad_checksum else 0)
        return ip_packet(self.src, self.dst, socket.IPPROTO_TCP, tcp, self.tos, self.ttl)

    def __repr__(self):
        return (f"{self.src}.{self.sport} > {self.dst}.{self.dport} {self.kind} [{self.flags}] "
                f"seq {self.seq} ack {self.ack} length {len(bytes(self.data))}")

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def reply(self, flags="A", **fields):
        """A segment the other way, which acknowledges all of this one and echoes its timestamp."""
        if "S" not in flags and (stamps := self.option(TIMESTAMPS)):
            clock = stamps[4:] if "A" in self.flags else bytes([0, 0, 0, 1])
            fields.setdefault("options", bytes([1, 1, TIMESTAMPS, 10]) + clock + stamps[:4])
        fields = {"seq": self.ack, "ack": self.end} | fields
        return Segment(self.dst, self.dport, self.src, self.sport, flags, **fields)

    def matches(self, where=None, **fields):
        same = all(getattr(self, name) == value for name, value in fields.items())
        return same and (where is None or where(self))

    def option(self, kind):
        """The data of an Outer option, or None."""
        return dict(split_options(self.options)).get(kind)

    @property
    def end(self):
        """The sequence number that follows."""
        size = len(bytes(self.data)) + ("S" in self.flags) + ("F" in self.flags)
        return (self.seq + size) % MODULUS

    @property
    def syn_data(self):
        return SynData.decode(bytes(self.data)) if "S" in self.flags else None

    @property
    def kind(self):
        """SYN, SYN-U, SYN-O, SYN/ACK, SYN/ACK-U, RST, FIN, DATA or ACK."""
        if "R" in self.flags:
            return "RST"
        if "S" not in self.flags:
            return "FIN" if "F" in self.flags else "DATA" if self.data else "ACK"
        if "A" in self.flags:
            return "SYN/ACK-U" if self.syn_data else "SYN/ACK"
        if self.syn_data or self._has_outer(INSPACE_U):
            return "SYN-U"
        return "SYN-O" if self._has_outer(INSPACE_O) else "SYN"

    def _has_outer(self, wanted):
        try:
            return (wanted[0], wanted[2:]) in split_options(self.options)
        except ValueError:
            return False

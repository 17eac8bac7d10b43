"""The proof that a run with --encrypted needs: all that crossed the wire was sealed."""

import contextlib
import socket
import struct

from .capture import PACKET_MAX, Pump, packet_socket
from .packet import MODULUS

RECORD_OVERHEAD = 31
KEY_OPTION = b"\x49\x4b\x01"  # its ExID and the suite
SYN, ACK = 0x02, 0x10


class Direction:
    """Walks one stream from record to record, up to any gap that the capture has."""

    def __init__(self, start, keyed, from_client):
        self.next, self.keyed, self.awaits_message_3 = start, keyed, from_client
        self.unread = b""

    def take(self, seq, data):
        """Returns what is wrong with the stream, if anything."""
        seen = (self.next - seq) % MODULUS
        if seen >= len(data):
            return None
        if not self.keyed:
            return f"payload with no key agreement: {data[:40]}"
        self.next = (seq + len(data)) % MODULUS
        self.unread += data[seen:]
        if self.awaits_message_3:
            size = 4 + (int.from_bytes(self.unread[2:4], "big") & ~3)
            if len(self.unread) < max(size, 9):
                return None
            if self.unread[:2] != b"\0\0" or self.unread[6:9] != KEY_OPTION:
                return f"no message 3: {self.unread[:40]}"
            self.unread, self.awaits_message_3 = self.unread[size:], False
        return self._walk()

    def _walk(self):
        octets, at = self.unread, 0
        while len(octets) - at >= 18:
            length, payload_size, options_size = struct.unpack_from("!H12xHH", octets, at)
            end = at + length + RECORD_OVERHEAD
            if not 4 <= length <= 16384 or any(octets[end - 1:end]):
                return f"not a record: {octets[at:at + 40]}"
            if (payload_size, options_size) == (length - 4, 1):
                return f"a frame in the clear: {octets[at:at + 40]}"
            if end > len(octets):
                break
            at = end
        self.unread = octets[at:]
        return None


class SealedWire(Pump):
    """Watches all of a host's interfaces, and keeps nothing but complaints."""

    def __init__(self, host):
        self.host = host
        self.complaints = {}
        self._tap = packet_socket(host, None, socket.SOCK_DGRAM)
        self._directions = {}
        super().__init__(self._tap)

    def step(self):
        with contextlib.suppress(OSError):
            while True:
                self._see(self._tap.recv(PACKET_MAX, socket.MSG_DONTWAIT))

    def _see(self, packet):
        if packet[0] >> 4 == 4 and packet[9] == socket.IPPROTO_TCP:
            addresses, tcp = packet[12:20], packet[(packet[0] & 15) * 4:]
        elif packet[0] >> 4 == 6 and packet[6] == socket.IPPROTO_TCP:
            addresses, tcp = packet[8:40], packet[40:]
        else:
            return
        source, destination, seq, offset, flags = struct.unpack_from("!HHI4xBB", tcp)
        flow, data = (addresses, source, destination), tcp[(offset >> 4) * 4:]
        if flags & SYN:
            start = (seq + 1 + len(data)) % MODULUS
            self._directions[flow] = Direction(start, KEY_OPTION in data, not flags & ACK)
        elif data and flow in self._directions:
            if complaint := self._directions[flow].take(seq, data):
                self.complaints.setdefault(f"port {source} to {destination}", complaint)

    def __exit__(self, *exception):
        super().__exit__(*exception)
        if not exception[0]:
            self.check()

    def check(self):
        """Fails for what has been seen since the last check."""
        complaints, self.complaints = self.complaints, {}
        assert not complaints, f"{self.host.name}: {complaints}"
        plain = [event for event in self.host.log.connections()
                 if event["outcome"] != "failed" and not event.get("encrypted")]
        assert not plain, f"{self.host.name} logged {plain[:3]}"

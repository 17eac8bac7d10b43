"""Packet capture on one interface of a test host."""

import contextlib
import os
import select
import socket
import struct
import threading

from .packet import MODULUS, Segment
from .wait import TIMEOUT, wait_until

ETH_P_ALL = 3
SO_RCVBUFFORCE = 33
SO_TIMESTAMPNS = 35
LINKTYPE_RAW = 101
PACKET_MAX = 1 << 17


def packet_socket(host, interface, kind):
    """With no interface, it hears them all."""
    with host.entered():
        tap = socket.socket(socket.AF_PACKET, kind, 0 if interface else socket.htons(ETH_P_ALL))
    try:
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
    except PermissionError:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 20)
    if interface:
        tap.bind((interface, ETH_P_ALL))
    return tap


class Pump:
    """A context manager whose thread calls step() whenever a socket is readable."""

    def __init__(self, *sockets):
        self._sockets = sockets
        self._stop = os.eventfd(0)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._error = None

    def step(self):
        """Returns the seconds until it must be called again, or None."""
        raise NotImplementedError

    def _run(self):
        poller = select.poll()
        for file in (self._stop, *self._sockets):
            poller.register(file, select.POLLIN)
        wait = None
        try:
            while self._stop not in dict(poller.poll(wait and wait * 1000)):
                wait = self.step()
        except Exception as error:
            self._error = error

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        os.close(self._stop)
        for file in self._sockets:
            file.close()
        if self._error:
            raise self._error


class Capture(Pump):
    """Every TCP segment, in or out, from its creation on."""

    def __init__(self, host, interface):
        self.title = f"{host.name}: segments on {interface}"
        self._tap = packet_socket(host, interface, socket.SOCK_DGRAM)
        self._tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._lock = threading.Lock()
        self._packets = []
        self._segments = []
        super().__init__(self._tap)

    def step(self):
        # An interface that goes down gives an error, once.
        with self._lock, contextlib.suppress(OSError):
            while True:
                self._record(*self._tap.recvmsg(PACKET_MAX, 64, socket.MSG_DONTWAIT))

    def _record(self, packet, control, _, address):
        if address[0] == "lo" and address[2] == socket.PACKET_OUTGOING:
            return
        seconds, nanoseconds = struct.unpack("ll", control[0][2])
        if segment := Segment.decode(packet, seconds + nanoseconds / 1e9):
            self._packets.append((seconds, nanoseconds // 1000, packet))
            self._segments.append(segment)

    def segments(self, where=None, **fields):
        """Those so far that match, as in segments(kind="SYN-U", dport=80)."""
        self.step()
        return [segment for segment in self._segments[:] if segment.matches(where, **fields)]

    def wait(self, where=None, count=1, timeout=TIMEOUT, **fields):
        """Like segments, once there are at least `count`."""
        what = f"{count} of {fields} among {self.title}"
        wait_until(lambda: len(self.segments(where, **fields)) >= count, what, timeout)
        return self.segments(where, **fields)

    def stream(self, syn):
        """The octets that followed a SYN or SYN/ACK and its data, up to the first gap."""
        flow = self.segments(src=syn.src, sport=syn.sport, dst=syn.dst, dport=syn.dport)
        pieces = [((s.seq - syn.end) % MODULUS, s.data) for s in flow if "S" not in s.flags]
        stream = bytearray()
        for offset, data in sorted(pieces):
            if offset <= len(stream):
                stream += data[len(stream) - offset:]
        return bytes(stream)

    def timeline(self, limit=None):
        segments = self.segments()[:limit]
        return "\n".join(f"{(s.time - segments[0].time) * 1000:9.3f} ms  {s}" for s in segments)

    def save(self, path):
        """Writes a pcap file."""
        self.step()
        with open(path, "wb") as file:
            file.write(struct.pack("IHH8xII", 0xA1B2C3D4, 2, 4, PACKET_MAX, LINKTYPE_RAW))
            for seconds, microseconds, packet in self._packets[:]:
                file.write(struct.pack("4I", seconds, microseconds, len(packet), len(packet)))
                file.write(packet)
        return path

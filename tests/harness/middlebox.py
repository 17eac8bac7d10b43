"""A link that passes each TCP segment through a Python function."""

import contextlib
import heapq
import itertools
import socket
import time

from .capture import PACKET_MAX, Pump, packet_socket
from .packet import Segment

ETHERNET_HEADER = 14
ETHERTYPES_IP = (b"\x08\x00", b"\x86\xdd")


class Middlebox(Pump):
    """
    rule(segment) returns what to forward in its place: a Segment, None, or several. One whose
    `time` has been raised is held that many seconds longer, and one addressed to the sender goes
    back. The rule may be replaced at any time.
    """

    def __init__(self, wire, rule, delay):
        self.rule, self._delay = rule, delay
        self._ports = [packet_socket(wire, name, socket.SOCK_RAW) for name in ("left", "right")]
        self._queue = []
        self._order = itertools.count()
        super().__init__(*self._ports)

    def step(self):
        for near, far in (self._ports, self._ports[::-1]):
            with contextlib.suppress(BlockingIOError):
                self._take_in(near.recv(PACKET_MAX, socket.MSG_DONTWAIT), near, far)
        while self._queue and self._queue[0][0] <= time.monotonic():
            _, _, port, frame = heapq.heappop(self._queue)
            # A link that is down or full loses the frame, as a real one would.
            with contextlib.suppress(OSError):
                port.send(frame)
        return max(self._queue[0][0] - time.monotonic(), 0) if self._queue else None

    def _take_in(self, frame, near, far):
        now = time.monotonic()
        header, packet = frame[:ETHERNET_HEADER], frame[ETHERNET_HEADER:]
        segment = Segment.decode(packet, now) if header[12:] in ETHERTYPES_IP else None
        if not segment:
            self._hold(now, far, frame)
            return
        sender = segment.src
        results = self.rule(segment) or []
        for result in [results] if isinstance(results, Segment) else results:
            if result.dst == sender:
                turned = header[6:12] + header[:6] + header[12:]
                self._hold(max(result.time, now), near, turned + bytes(result))
            else:
                self._hold(max(result.time, now), far, header + bytes(result))

    def _hold(self, since, port, frame):
        heapq.heappush(self._queue, (since + self._delay, next(self._order), port, frame))

"""Plain sockets and a scripted peer. Nothing here uses the library or the daemon."""

import collections
import ctypes
import fcntl
import select
import socket
import struct
from socket import IPPROTO_TCP, SOL_SOCKET

from harness import TIMEOUT, Segment

SIOCOUTQ, SIOCATMARK = 0x5411, 0x8905
SO_ATTACH_FILTER = SO_GET_FILTER = 26
SO_DETACH_FILTER, SO_PEERNAME, SO_TIMESTAMPING, SO_PEEK_OFF = 27, 28, 37, 42
SO_MEMINFO, SO_COOKIE, SO_BINDTOIFINDEX = 55, 57, 62
SOF_TIMESTAMPING_TX_ACK = 1 << 9
IP_PKTINFO, IP_LOCAL_PORT_RANGE = 8, 51
TCP_MD5SIG, TCP_REPAIR, TCP_REPAIR_QUEUE, TCP_QUEUE_SEQ, TCP_REPAIR_OPTIONS = 14, 19, 20, 21, 22
TCP_TIMESTAMP, TCP_REPAIR_WINDOW = 24, 29
REPAIR_ON, REPAIR_OFF_NO_WP = 1, -1
RECV_QUEUE, SEND_QUEUE = 1, 2
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

DROP_ALL = [(0x06, 0, 0, 0)]
OWN_PORT, PEER_PORT, CLOSED_PORT = 40000, 80, 9
SEND_NEXT, RECEIVE_NEXT = 1000, 5000

TcpInfo = collections.namedtuple("TcpInfo", "snd_mss total_retrans bytes_acked segs_out")
libc = ctypes.CDLL(None, use_errno=True)


def tcp_info(sock):
    info = sock.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 140)
    return TcpInfo(*struct.unpack("=16xI80xI16xQ8xI", info))


def milliseconds_since_heard(sock):
    return struct.unpack("=56xI", sock.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 60))[0]


def query(sock, request):
    return struct.unpack("i", fcntl.ioctl(sock, request, bytes(4)))[0]


def poll(sock, events, timeout=TIMEOUT):
    poller = select.poll()
    poller.register(sock, events)
    return sum(ready for _, ready in poller.poll(timeout * 1000))


def attach_filter(sock, instructions):
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *i) for i in instructions))
    sock.setsockopt(SOL_SOCKET, SO_ATTACH_FILTER,
                    struct.pack("HP", len(instructions), ctypes.addressof(code)))


def disconnect(sock):
    assert libc.connect(sock.fileno(), bytes(16), 16) == 0  # AF_UNSPEC


def set_tcp(sock, name, value):
    sock.setsockopt(IPPROTO_TCP, name, value)


def repair_socket(host, family, send_next=SEND_NEXT, receive_next=RECEIVE_NEXT):
    """Not yet connected, and with its send queue selected."""
    sock = host.socket(FAMILIES[family])
    sock.settimeout(TIMEOUT)
    set_tcp(sock, TCP_REPAIR, REPAIR_ON)
    for queue, sequence in (RECV_QUEUE, receive_next), (SEND_QUEUE, send_next):
        set_tcp(sock, TCP_REPAIR_QUEUE, queue)
        set_tcp(sock, TCP_QUEUE_SEQ, sequence)
    return sock


def set_terms(sock, mss=1400, send_scale=0, receive_scale=0, timestamps=False):
    options = [2, mss, 3, send_scale | receive_scale << 16] + [8, 0] * timestamps
    set_tcp(sock, TCP_REPAIR_OPTIONS, struct.pack(f"{len(options)}I", *options))


def set_windows(sock, send=60000, receive_next=RECEIVE_NEXT):
    windows = struct.pack("5I", receive_next - 1, send, send, 60000, receive_next)
    set_tcp(sock, TCP_REPAIR_WINDOW, windows)


def leave_repair(sock):
    set_tcp(sock, TCP_REPAIR, REPAIR_OFF_NO_WP)


def send_asking_for_ack(sock, data):
    asking = SOL_SOCKET, SO_TIMESTAMPING, struct.pack("I", SOF_TIMESTAMPING_TX_ACK)
    assert sock.sendmsg([data], [asking]) == len(data)


class Scene:
    """A host whose kernel is under test, and a scripted peer at PEER_PORT of another."""

    def __init__(self, net, family):
        self.host, far_host = net.pair(daemons=False)
        self.peer, self.family = far_host.raw_peer(PEER_PORT), family
        self.local, self.remote = (self.host.ip(family), OWN_PORT), (far_host.ip(family), PEER_PORT)

    def socket(self, kind=socket.SOCK_STREAM, protocol=0):
        sock = self.host.socket(FAMILIES[self.family], kind, protocol)
        sock.settimeout(TIMEOUT)
        return sock

    def repair_socket(self):
        return repair_socket(self.host, self.family)

    def connect(self, sock=None):
        """A socket from `local` to `remote` that is still in repair mode."""
        sock = sock or self.repair_socket()
        sock.bind(self.local)
        sock.connect(self.remote)
        return sock

    def established(self):
        sock = self.connect()
        set_terms(sock)
        set_windows(sock)
        leave_repair(sock)
        return sock

    def send(self, flags, port=OWN_PORT, **fields):
        """From the peer, and by default next in sequence."""
        fields = {"seq": RECEIVE_NEXT, "ack": SEND_NEXT} | fields
        return self.peer.send(Segment(*self.remote, self.local[0], port, flags, **fields))

    def heard(self):
        """The kinds of segment that the peer has been sent, up to a reset that marks the end."""
        self.send("S", CLOSED_PORT)
        self.peer.expect("RST", sport=CLOSED_PORT)
        return [segment.kind for segment in self.peer.pending()]

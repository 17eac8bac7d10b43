"""What scenarios are made of."""
import contextlib
import ctypes
import errno
import fcntl
import os
import random
import select
import signal
import socket
import struct
import termios
import threading
import time

UPGRADED = False  # which of the two runs this is
ENCRYPTED = "INSPACE_ENCRYPT" in os.environ  # in both, so that they take the same steps
PATIENCE = 20  # seconds to wait for something that must happen
MOMENT = 0.05  # seconds to wait for something that must not

SOL_INSPACE, INSPACE_INFO, STATE_UPGRADED, FRAMED_BOTH_WAYS = 0x4953, 1, 3, 3
INSPACE_SEND, INSPACE_RECEIVE, INSPACE_NEXT = 11, 12, 13
SO_PEEK_OFF = 42
NO_SUCH_CALL, SECCOMP_KILL, SECCOMP_ERRNO = 9999, 0x80000000, 0x50000
FLAG_ENCRYPTED, FLAG_POST_QUANTUM = 4, 8
SIOCATMARK, SIOCOUTQ = 0x8905, termios.TIOCOUTQ
EVENTS = {"IN": select.POLLIN, "PRI": select.POLLPRI, "OUT": select.POLLOUT,
          "ERR": select.POLLERR, "HUP": select.POLLHUP, "NVAL": select.POLLNVAL,
          "RDHUP": select.POLLRDHUP}
ANY_EVENT = select.POLLIN | select.POLLPRI | select.POLLOUT | select.POLLRDHUP

_program = ctypes.CDLL(None, use_errno=True)  # as the program sees it: the library comes first
_bare_write = _program["__write_nocancel"]  # private to glibc, so it goes round the library


class Iovec(ctypes.Structure):
    _fields_ = [("base", ctypes.c_void_p), ("size", ctypes.c_size_t)]


class Msghdr(ctypes.Structure):
    _fields_ = [("name", ctypes.c_void_p), ("name_size", ctypes.c_uint),
                ("iov", ctypes.POINTER(Iovec)), ("iov_count", ctypes.c_size_t),
                ("control", ctypes.c_void_p), ("control_size", ctypes.c_size_t),
                ("flags", ctypes.c_int)]


class Mmsghdr(ctypes.Structure):
    _fields_ = [("header", Msghdr), ("size", ctypes.c_uint)]


def buffer(content):
    """Writable memory, from a size or from bytes."""
    return ctypes.create_string_buffer(content, content if isinstance(content, int)
                                       else len(content))


def iovecs(buffers):
    return (Iovec * len(buffers))(*((ctypes.addressof(b), len(b)) for b in buffers))


def mmsghdrs(buffers):
    return (Mmsghdr * len(buffers))(*(Mmsghdr(Msghdr(iov=iovecs([b]), iov_count=1))
                                      for b in buffers))


def libc(name, *arguments, returns=ctypes.c_int):
    """Calls a C function once, with no retry. Gives its result, or the name of its errno."""
    function = _program[name]
    function.restype = returns
    words = [a.fileno() if hasattr(a, "fileno") else a for a in arguments]
    result = function(*(ctypes.c_long(w) if isinstance(w, int) else w for w in words))
    return errno.errorcode[ctypes.get_errno()] if result == -1 else result


def attempt(function, *arguments):
    """The function's result, or the name of its errno."""
    try:
        return function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def prove(*sockets):
    """Fallback would pass every comparison, so each connection has to show that it is framed."""
    for sock in sockets if UPGRADED else ():
        state, flags, reason = struct.unpack("II32s",
                                             sock.getsockopt(SOL_INSPACE, INSPACE_INFO, 40))
        expected = STATE_UPGRADED, FRAMED_BOTH_WAYS | (FLAG_ENCRYPTED if ENCRYPTED else 0)
        assert (state, flags & ~FLAG_POST_QUANTUM) == expected, (state, flags, reason)


def own_errors(text):
    """What a child wrote to stderr, less the warning that encryption cannot reach into it."""
    lines = text.splitlines(keepends=True)
    return b"".join(line for line in lines if b"nothing keeps it from using plain" not in line)


def listener(address="127.0.0.1", options=(), backlog=64):
    sock = tcp(socket.AF_INET6 if ":" in address else socket.AF_INET, options)
    sock.bind((address, 0))
    sock.listen(backlog)
    return sock


def tcp(family=socket.AF_INET, options=(), blocking=True):
    sock = socket.socket(family)
    sock.setblocking(blocking)
    for option in options:
        sock.setsockopt(*option)
    return sock


def accept(server):
    sock = server.accept()[0]
    prove(sock)
    return sock


def pair(options=(), blocking=True):
    """A connection's two ends, the client's first. Nagle's algorithm is off."""
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1), *options]
    with listener(options=options) as server:
        client = tcp(options=options)
        client.connect(server.getsockname())
        ends = client, accept(server)
    prove(client)
    for end in ends:
        end.setblocking(blocking)
    return ends


def upgraded_pair():
    """For a test that has no run on plain TCP."""
    global UPGRADED
    UPGRADED = True
    return pair()


def tiny_pair(blocking=True):
    return pair([(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096),
                 (socket.SOL_SOCKET, socket.SO_RCVBUF, 4096),
                 (socket.IPPROTO_TCP, socket.TCP_MAXSEG, 600)], blocking)


def ioctl(sock, request):
    return struct.unpack("i", fcntl.ioctl(sock, request, bytes(4)))[0]


def unread(sock):
    return ioctl(sock, termios.FIONREAD)


def at_mark(sock):
    return ioctl(sock, SIOCATMARK)


def pending_error(sock):
    return errno.errorcode.get(sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), 0)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.001)


def settle(sender, receiver):
    """Waits until all that was sent has arrived."""
    def acknowledged():
        receiver.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return ioctl(sender, SIOCOUTQ) == 0
    until(acknowledged)


def deliver(sender, receiver, *pieces, flags=0):
    """Sends each piece with a call, and so in a frame, of its own, and waits for them to arrive."""
    for piece in pieces:
        assert sender.send(piece, flags) == len(piece)
    settle(sender, receiver)


def header(payload_size, options=b""):
    """What precedes a frame's payload (§2.2)."""
    return struct.pack("!HH", payload_size, len(options) | 1) + options


def forge(sender, receiver, framing=b"", payload=b""):
    """Plays another implementation, by going round the library. Plain TCP gets no framing."""
    octets = (framing if UPGRADED else b"") + payload
    assert _bare_write(sender.fileno(), octets, len(octets)) == len(octets)
    settle(sender, receiver)


def names(events):
    return "|".join(name for name, bit in EVENTS.items() if events & bit)


def polled(sock, events=ANY_EVENT, timeout=0):
    poller = select.poll()
    poller.register(sock, events)
    return "".join(names(found) for _, found in poller.poll(timeout * 1000))


def await_event(sock, events):
    found = polled(sock, events, PATIENCE)
    assert found, "waited in vain"
    return found


def selected(sock, timeout=0):
    return [bool(found) for found in select.select([sock], [sock], [sock], timeout)]


def epoll_of(sock, events):
    epoll = select.epoll()
    epoll.register(sock, events)
    return epoll


def epolled(epoll, timeout=0):
    return [names(events) for _, events in sorted(epoll.poll(timeout))]


def set_timeout(sock, option, seconds):
    sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", *divmod(int(seconds * 1e6),
                                                                         1000000)))


def set_linger(sock, seconds):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, seconds))


def reset(sock, peer):
    set_linger(sock, 0)
    sock.close()
    await_event(peer, select.POLLHUP)


def read_to_end(sock, size=65536):
    return b"".join(iter(lambda: sock.recv(size), b""))


def read_exactly(sock, size):
    data = b""
    while len(data) < size and (piece := sock.recv(size - len(data))):
        data += piece
    return data


def fill(sock, data):
    """Sends until the buffers stay full. Gives the part that was taken."""
    sent = 0
    while True:
        before = sent
        while (count := attempt(sock.send, data[sent:], socket.MSG_DONTWAIT)) != "EAGAIN":
            assert count > 0, "the buffers took it all"
            sent += count
        if sent == before:  # POLLOUT cannot tell: a late ACK may make too little room for it
            return data[:sent]
        polled(sock, select.POLLOUT, 6 * MOMENT)


def file_of(data):
    file = open(os.memfd_create("data"), "r+b", buffering=0)
    file.write(data)
    file.seek(0)
    return file


@contextlib.contextmanager
def signals_blocked():
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    yield
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class Background(threading.Thread):
    """Makes a call in another thread, which takes no signals."""

    def __init__(self, function, *arguments, delay=0):
        super().__init__(daemon=True)
        self._call = lambda: attempt(function, *arguments)
        self._delay = delay
        with signals_blocked():
            self.start()

    def run(self):
        time.sleep(self._delay)
        self._result = self._call()

    def result(self):
        self.join(PATIENCE)
        assert not self.is_alive(), "waited in vain"
        return self._result

    def asleep(self):
        """Returns once the call has blocked: it is in a system call other than futex or sleep."""
        def blocked():
            with open(f"/proc/self/task/{self.native_id}/wchan") as file:
                place = file.read()
            return place != "0" and "futex" not in place and "nanosleep" not in place
        until(blocked)
        return self


def soon(function, *arguments):
    return Background(function, *arguments, delay=2 * MOMENT)


def interrupt_often(restart):
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.siginterrupt(signal.SIGALRM, not restart)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)


def stop_interrupting():
    signal.setitimer(signal.ITIMER_REAL, 0)


def install_filter(call=NO_SUCH_CALL, answer=SECCOMP_KILL):
    """A seccomp filter that allows every call but one, given by its number."""
    load_number, jump_if_equal, give_back, allow = 0x20, 0x15, 0x06, 0x7FFF0000
    steps = [(load_number, 0, 0, 0), (jump_if_equal, 0, 1, call), (give_back, 0, 0, answer),
             (give_back, 0, 0, allow)]
    code = buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    assert libc("prctl", 38, 1, 0, 0, 0) == 0  # PR_SET_NO_NEW_PRIVS
    assert libc("prctl", 22, 2, struct.pack("HP", len(steps), ctypes.addressof(code))) == 0


def hold_signal(number):
    signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_BLOCK, [number])


def was_signalled(number):
    return signal.sigtimedwait([number], 0) is not None

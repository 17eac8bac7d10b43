"""Records from, and to, an implementation that shares no code with the library."""

import re
import select
import socket

import pytest
from api import kit as api
from compat.scenarios.kit import attempt, polled, unread
from harness import Frame, hear, noise, option, tell, wait_until
from server.keyed import Visit
from server.programs import listen
from server.scene import SWITCH_CONFIRM, SWITCH_REFUSE, SWITCH_REQUEST, Scene

REKEY_NOW = 20
OPTION = option(200, b"\1\2")


def obey():
    """Calls each function that it hears with the latest connection, or accepts another."""
    listener = listen()
    tell()
    sock = None
    while True:
        function = hear()
        if function:
            tell(attempt(function, sock))
        else:
            sock = listener.accept()[0]


def read_all(size=1 << 16):
    def read(sock):
        data = b""
        while isinstance(piece := attempt(sock.recv, size), bytes) and piece:
            data += piece
        return data, piece
    return read


class Link:
    def __init__(self, net, **env):
        self.scene = Scene(net)
        self.job = self.scene.server.spawn(obey, wrapped=True,
                                           env={"INSPACE_ENCRYPT": "require"} | env)
        self.job.hear()

    def connect(self, **client):
        self.visit = Visit(self.scene, noise.Client(**client))
        self.visit.confirm()
        self.job.tell(None)
        self.seal, self.send = self.visit.client.sender.seal, self.visit.send
        self.ask(lambda sock: None)

    def ask(self, function):
        self.job.tell(function)
        return self.job.hear()

    def finish(self, octets):
        for at in range(0, len(octets), 1200):
            self.send(octets[at:at + 1200])
        self.send(b"", "FA")

    def frames(self, count):
        frames = []

        def have_come():
            stream = self.scene.peer.stream(self.visit.syn_ack)
            frames.extend(self.visit.client.receiver.open(stream[self.visit.read:]))
            self.visit.read = len(stream)
            return len(frames) >= count

        wait_until(have_come, "the server's records")
        return frames

    def faults(self):
        return [event["cause"] for event in self.scene.server.log.events("fault")]


@pytest.fixture
def link(net):
    return Link(net)


@pytest.mark.parametrize("size", [3, 1000])
def test_each_octet_but_the_trailer_is_checked(link, size):
    for at in range(4 + 6 + noise.RECORD_OVERHEAD):
        link.connect()
        first, record, last = link.seal(b"first"), bytearray(link.seal(b"second")), link.seal(b"!")
        record[at] ^= 1 << at % 8
        link.finish(first + record + last)
        expected = (b"firstsecond!", b"") if at == len(record) - 1 else (b"first", "ECONNRESET")
        assert link.ask(read_all(size)) == expected, at


def test_a_record_is_cut_at_each_octet(link):
    for at in range(1, 4 + 6 + noise.RECORD_OVERHEAD):
        link.connect()
        link.finish(link.seal(b"first") + link.seal(b"second")[:at])
        assert link.ask(read_all()) == (b"first", "ECONNRESET"), at
    assert set(link.faults()) == {"truncated"}


def test_reading_all_that_was_counted_empties_the_kernel(link):
    """nginx then waits for an edge, which never comes if what is left keeps the window shut."""
    link.connect()
    first, second = link.seal(b"first"), link.seal(b"second")
    link.send(first + second[:9])
    wait_until(lambda: link.ask(unread) == 5, "the first record")
    assert link.ask(lambda sock: sock.recv(5)) == b"first"
    assert link.scene.server.run(["ss", "-Htn", "state", "established"]).text.split()[0] == "0"
    link.finish(second[9:])
    assert link.ask(read_all()) == (b"second", b"")


@pytest.mark.parametrize("order", [[0, 2], [0, 0, 1], [0, 2, 1]], ids=["drop", "repeat", "swap"])
def test_records_keep_their_order(link, order):
    link.connect()
    records = [link.seal(word) for word in (b"one", b"two", b"six")]
    link.finish(b"".join(records[index] for index in order))
    assert link.ask(read_all()) == (b"one", "ECONNRESET")
    link.scene.peer.expect("RST")
    assert link.faults() == ["bad-record"]


def test_what_an_authentic_record_may_not_hold(link):
    for plaintext in (bytes(Frame(b"x")) * 2, bytes(Frame(b"xy"))[:-1], b"\0\0\0",
                      bytes(Frame(b"x", jumbo=True)), bytes(Frame(b"x", SWITCH_CONFIRM)),
                      bytes(Frame(b"x", noise.key_options(b"\1"))), bytes(Frame(b"", noise.URGENT)),
                      bytes(Frame(b"x" * 16381))):
        link.connect()
        link.finish(link.seal(b"ok") + link.visit.client.sender.seal_plaintext(plaintext)[:2400])
        assert link.ask(read_all()) == (b"ok", "ECONNRESET"), plaintext[:20]
    assert set(link.faults()) == {"bad-record"}


def test_nothing_may_follow_end(link):
    link.connect()
    link.finish(link.seal(b"last", noise.END) + link.seal(b"more"))
    assert link.ask(read_all()) == (b"last", "ECONNRESET")


def test_nothing_is_readable_until_a_record_is_whole(link):
    def look(sock):
        return (polled(sock, select.POLLIN), unread(sock),
                attempt(sock.recv, 9, socket.MSG_DONTWAIT | socket.MSG_PEEK),
                attempt(sock.recv, 9, socket.MSG_DONTWAIT))

    link.connect()
    octets = link.seal(options=OPTION) + link.seal(options=noise.REKEY) + link.seal(b"hi")
    for octet in octets[:-1]:
        link.send(bytes([octet]))
        assert link.ask(look) == ("", 0, "EAGAIN", "EAGAIN")
    link.send(octets[-1:])
    assert link.ask(lambda sock: select.select([sock], [], [], 9) and look(sock)) == (
        "IN", 2, b"hi", b"hi")


def test_peeks_see_past_rekeys_and_leave_the_key_alone(link):
    link.connect()
    link.send(b"".join(link.seal(bytes([letter]), noise.REKEY) for letter in b"abcde"))
    assert link.ask(lambda sock: (sock.recv(5, socket.MSG_PEEK | socket.MSG_WAITALL), unread(sock),
                                  sock.recv(2), sock.recv(9))) == (b"abcde", 5, b"ab", b"cde")


def test_unread_framing_does_not_make_close_reset(link):
    link.connect()
    link.send(link.seal(options=OPTION) + link.seal(options=noise.END))
    link.ask(lambda sock: (sock.send(b"bye"), sock.close()))
    link.scene.peer.expect(where=lambda segment: "F" in segment.flags)
    assert link.frames(1) == [Frame(b"bye")] and not link.scene.peer.segments(kind="RST")


def test_what_the_library_sends(link):
    link.connect(wants_end=True)
    link.send(link.seal(b"?", SWITCH_REQUEST))
    link.ask(lambda sock: (
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1), sock.recv(1), sock.send(b"a"),
        api.put(sock, REKEY_NOW, 1), api.send_with(sock, OPTION, b"b"),
        sock.send(b"c!", socket.MSG_OOB), sock.close()))

    def plain(options):
        return options.rstrip(b"\1")

    assert [(frame.payload, plain(frame.options)) for frame in link.frames(5)] == [
        (b"a", SWITCH_REFUSE), (b"", noise.REKEY), (b"b", OPTION), (b"c!", noise.URGENT),
        (b"", noise.END)]
    [urgent] = link.scene.peer.segments(lambda segment: "U" in segment.flags)
    assert urgent.urgent == len(urgent.data) and urgent.data[-1] == 0


def test_end_goes_only_to_a_peer_that_wants_it(link):
    link.connect()
    link.ask(lambda sock: (sock.send(b"bye"), sock.close()))
    link.scene.peer.expect(where=lambda segment: "F" in segment.flags)
    assert link.frames(1) == [Frame(b"bye")]


def test_an_urgent_pointer_alone_takes_nothing_out_of_the_stream(link):
    link.connect()
    record = link.seal(b"abc")
    segment = link.visit.syn_ack.reply("PAU", data=record)
    link.scene.peer.send(segment.replace(seq=segment.seq + link.visit.sent, urgent=len(record)))
    assert link.ask(lambda sock: (polled(sock, select.POLLPRI, 9),
                                  attempt(sock.recv, 1, socket.MSG_OOB),
                                  sock.recv(9))) == ("PRI", "EINVAL", b"abc")


@pytest.mark.parametrize("end, result", [(noise.END, b""), (b"", "ECONNRESET")])
def test_verify_end(net, end, result):
    link = Link(net, INSPACE_VERIFY_END="1")
    link.connect()
    assert link.visit.client.peer_fields[noise.WANTS_END] == b""
    link.finish(link.seal(b"all", end))
    assert link.ask(read_all()) == (b"all", result)
    assert link.faults() == ([] if end else ["no-end"])


def places_of(key, pid):
    """For each mapping that has either half of the key: whether a core dump would have it."""
    places = []
    with open(f"/proc/{pid}/smaps") as maps, open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for start, end, flags in re.findall(r"^(\w+)-(\w+) rw.*?^VmFlags:(.*?)$", maps.read(),
                                            re.MULTILINE | re.DOTALL):
            memory.seek(int(start, 16))
            octets = memory.read(int(end, 16) - int(start, 16))
            if key[:16] in octets or key[16:] in octets:
                places.append("dd" not in flags.split())
    return places


def test_keys_stay_out_of_core_dumps_and_go_at_rekey_and_close(link):
    def found():
        return [set(places_of(key, link.job.pid)) for key in keys]

    link.connect()
    keys = [link.visit.client.sender.key, link.visit.client.receiver.key]
    link.send(link.seal(b"a", noise.REKEY) + link.seal(b"b"))
    keys.append(link.visit.client.sender.key)
    assert link.ask(lambda sock: (sock.recv(2, socket.MSG_PEEK | socket.MSG_WAITALL), sock.recv(2),
                                  sock.send(b"c"))) == (b"ab", b"ab", 1)
    assert found() == [set(), {False}, {False}]
    link.ask(lambda sock: sock.close())
    assert found() == [set()] * 3

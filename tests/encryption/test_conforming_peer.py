"""What the wire profile lets a peer send, though we never do."""

import socket

import pytest
from client.scene import PORT, SWITCH_REQUEST, Scene
from harness import Frame, hear, noise, option, wait_until
from harness.innerspace import EXPERIMENT
from server import scene as listening
from server.keyed import GREETING, REQUIRE, Visit, start_greeter

NOP = b"\x01"
UNKNOWN_FIELDS = {0: b"", 7: b"new", 255: bytes(40)}
LARGEST = bytes(range(252)) * 65
PAYLOAD = b"one" + LARGEST + b"two"
SEGMENT_SIZE = 1000


@pytest.fixture(autouse=True)
def scattered_key_options(monkeypatch):
    """Small pieces, with NOPs and empty pieces among them."""
    def scatter(data):
        pieces = [data[:1], b""] + [data[at:at + 7] for at in range(1, len(data), 7)]
        return NOP + NOP.join(option(EXPERIMENT, piece, noise.EXID_KEY) for piece in pieces)

    monkeypatch.setattr(noise, "key_options", scatter)


def unusual_records(sender):
    """They carry PAYLOAD. No trailer is zero."""
    assert len(bytes(Frame(LARGEST))) == 16384
    records = [
        sender.seal(),
        sender.seal(options=NOP * 8),
        sender.seal(b"one", NOP + noise.REKEY + option(210, b"\xaa")),
        sender.seal(options=noise.REKEY),
        sender.seal(options=noise.REKEY),
        sender.seal(LARGEST, nonce=bytes(12)),
        sender.seal(b"two", nonce=b"\xff" * 12),
        sender.seal(),
    ]
    return b"".join(record[:-1] + b"\xa5" for record in records)


def segments_of(stream):
    return [stream[at:at + SEGMENT_SIZE] for at in range(0, len(stream), SEGMENT_SIZE)]


def test_as_a_client(net):
    scene = listening.Scene(net)
    start_greeter(scene.server, REQUIRE)
    client = noise.Client(fields={1: UNKNOWN_FIELDS, 3: UNKNOWN_FIELDS})
    visit = Visit(scene, client, prefix=NOP + option(200), suffix=option(201) + NOP * 5)
    stream = client.confirm() + unusual_records(client.sender)

    for data in [stream[:1], stream[1:5], *segments_of(stream[5:])]:
        visit.send(data)
    wait_until(lambda: scene.peer.stream(visit.syn_ack), "the greeting")
    frames, taken = [], 0

    def has_echoed():
        nonlocal taken
        echoed = scene.peer.stream(visit.syn_ack)
        frames.extend(client.receiver.open(echoed[taken:]))
        taken = len(echoed)
        ack = visit.syn_ack.reply("A")
        scene.peer.send(ack.replace(seq=ack.seq + visit.sent, ack=ack.ack + taken))
        return b"".join(frame.payload for frame in frames) == GREETING + PAYLOAD

    wait_until(has_echoed, "the echo")


def answer(scene, server, **options):
    """The final ACK."""
    syn_u = scene.expect_new("SYN-U")
    syn_ack = scene.peer.syn_ack(syn_u, server.answer(syn_u.syn_data, PORT, **options))
    final_ack = scene.peer.expect(where=lambda segment: segment.ack == syn_ack.end)
    server.verify(final_ack.data)
    return final_ack


def test_as_a_server(net):
    def read_all(address):
        with socket.create_connection((address, PORT)) as sock:
            return sock.recv(len(PAYLOAD), socket.MSG_WAITALL)

    scene, server = Scene(net), noise.Server(fields={2: UNKNOWN_FIELDS})
    job = scene.client.spawn(read_all, scene.address, wrapped=True, env=REQUIRE)
    reply = answer(scene, server, prefix=NOP + option(200), suffix=option(201) + NOP).reply("PA")

    for data in segments_of(unusual_records(server.sender)):
        scene.peer.send(reply.replace(data=data))
        reply = reply.replace(seq=reply.seq + len(data))
    assert job.result() == PAYLOAD


def test_a_server_that_asks_to_switch_off_is_refused(net):
    def write(address):
        with socket.create_connection((address, PORT)) as sock:
            sock.sendall(b"sealed")
            hear()

    scene, server = Scene(net), noise.Server()
    scene.client.spawn(write, scene.address, wrapped=True, env=REQUIRE)
    final_ack = answer(scene, server, suffix=SWITCH_REQUEST)

    [frame] = server.receiver.open(scene.peer.expect("DATA", seq=final_ack.end).data)
    assert frame.payload == b"sealed" and frame.options.startswith(listening.SWITCH_REFUSE)

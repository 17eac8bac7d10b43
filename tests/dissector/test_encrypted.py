"""The dissector, on key agreement and records."""

import json
import random

import pytest

from dissector.exchange import Exchange
from dissector.tshark import payload
from harness import Frame, SynData, build, noise

pytestmark = pytest.mark.unsanitized  # no daemon takes part

EXAMPLE = json.loads((build.TESTS / "encryption/example.json").read_text())


def agree(net, client=None):
    """Returns the exchange, and the client with its first frame."""
    exchange, client = Exchange(net), client or noise.Client()
    offer = client.offer()
    answer = noise.Server().answer(offer, 80)
    client.hear(answer)
    exchange.shake_hands(offer, answer)
    return exchange, client, client.confirm()


def test_the_example_exchange(net):
    exchange = Exchange(net)
    exchange.shake_hands(*(bytes.fromhex(EXAMPLE[k]) for k in ("syn_u_data", "syn_ack_u_data")))
    records = [bytes.fromhex(record["octets"]) for record in EXAMPLE["records"]]
    exchange.send(bytes.fromhex(EXAMPLE["first_frame"]) + b"".join(records[:3]))
    exchange.server.send(exchange.server.expect("DATA").reply(data=records[3]))
    exchange.client.expect("DATA")

    found = exchange.dissect("key.message", "key.ephemeral", "frame", "record", "record.nonce",
                             "record.ciphertext", "record.tag", "payload", "malformed")
    assert found["key.message"] == ["1", "2", "3"] and len(found["frame"]) == 1
    assert found["key.ephemeral"][0] == EXAMPLE["syn_u_data"][-64:]
    assert found["record"] == ["0", "1", "2", "0"]
    assert found["record.nonce"] == [record[2:14].hex() for record in records]
    assert found["record.ciphertext"] == [record[14:-17].hex() for record in records]
    assert found["record.tag"] == [record[-17:-1].hex() for record in records]
    assert not found["payload"] and not found["malformed"]


@pytest.mark.parametrize("passes", [[], ["-2"]], ids=["one-pass", "two-pass"])
def test_records_are_never_taken_for_frames_however_they_are_cut(net, passes):
    """Each begins as a regular frame's header would."""
    chance = random.Random(11)
    exchange, client, stream = agree(net)
    sizes = [chance.choice([0, 1, 30]) for _ in range(30)]
    stream += b"".join(
        client.sender.seal(bytes(size), nonce=b"\0\1" + chance.randbytes(10)) for size in sizes)
    cuts = sorted({0, len(stream), *chance.choices(range(len(stream)), k=120)})
    pieces = [(start, stream[start:end]) for start, end in zip(cuts, cuts[1:])]
    for offset, data in sorted(pieces, key=lambda piece: piece[0] + chance.randrange(40)):
        exchange.send(data, offset)

    found = exchange.dissect("record.length", "frame", "payload", "malformed", arguments=passes)
    assert found["record.length"] == [str(4 + size) for size in sizes]
    assert len(found["frame"]) == 1 and not found["payload"] and not found["malformed"]


def test_a_kem_key_is_joined_from_its_options(net):
    kem_key = random.Random(3).randbytes(1184)
    exchange, _, _ = agree(net, noise.Client(fields={1: {noise.KEM_KEY: kem_key}}))
    assert exchange.dissect("key.kem") == {"key.kem": [kem_key.hex()]}


def test_a_retry_and_then_its_token(net):
    exchange, client = Exchange(net), noise.Client()
    exchange.shake_hands(client.offer(), SynData(suffix=noise.retry_option(b"token")))
    exchange.client.syn(exchange.address, 80, client.offer(token=b"token"), sport=1)
    found = exchange.dissect("retry.token", "key.message", "malformed")
    assert found == {"retry.token": [b"token".hex()] * 2, "key.message": ["1"] * 2, "malformed": []}


@pytest.mark.parametrize("offer, answer", [
    (noise.Client().offer(), SynData()),
    (SynData(suffix=noise.key_options(b"\1mine")), SynData(suffix=noise.key_options(b"\1" * 99))),
], ids=["declined", "a program's own options"])
def test_without_an_agreement_the_stream_is_frames(net, offer, answer):
    exchange = Exchange(net)
    exchange.shake_hands(offer, answer)
    exchange.send(bytes(Frame(b"in the clear")))
    found = exchange.dissect("payload", "record", "malformed")
    assert payload(found) == b"in the clear" and not found["record"] and not found["malformed"]


@pytest.mark.parametrize("confirms, fault", [
    (True, b"\x00\x03"), (True, b"\x40\x01"), (False, bytes(Frame(b"no key"))),
])
def test_a_fault_is_marked_and_ends_the_records(net, confirms, fault):
    exchange, client, frame = agree(net)
    exchange.send(frame * confirms + fault + client.sender.seal(b"lost"))
    found = exchange.dissect("record", "payload", "malformed")
    assert len(found["malformed"]) == 1 and not found["record"] and not found["payload"]

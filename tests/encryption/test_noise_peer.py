"""The harness's encrypting peer, against the example exchange."""

import json
from pathlib import Path

import pytest
from harness import noise
from harness.innerspace import Frame, SynData

EXAMPLE = json.loads(Path(__file__).with_name("example.json").read_text())


def octets(name):
    return bytes.fromhex(EXAMPLE[name])


def keys(role):
    return {
        kind: bytes.fromhex(EXAMPLE["private_keys"][f"{role}_{kind}"])
        for kind in ("static", "ephemeral")
    }


def shake_hands(kem_secret=b""):
    client, server = noise.Client("root", **keys("client")), noise.Server(**keys("server"))
    client.kem_secret = server.kem_secret = kem_secret
    assert bytes(client.offer(suffix=octets("client_suffix_option"))) == octets("syn_u_data")
    answer = server.answer(SynData.decode(octets("syn_u_data")), 80)
    assert bytes(answer) == octets("syn_ack_u_data")
    assert client.hear(SynData.decode(bytes(answer))) == 80
    assert client.confirm() == octets("first_frame")
    assert server.verify(octets("first_frame") + b"rest") == b"rest"
    return client, server


def test_both_roles_match_the_example():
    client, server = shake_hands()
    assert client.session_id == server.session_id == octets("session_id")
    assert client.key == server.peer_key == EXAMPLE["client_public"]
    assert server.key == client.peer_key == EXAMPLE["server_public"]
    assert server.peer_fields[noise.USER] == b"root"

    frames = [Frame(b"GET"), Frame(b"a", noise.REKEY), Frame(b"b"), Frame(b"ok")]
    for record, frame in zip(EXAMPLE["records"], frames, strict=True):
        writer, reader = (client, server) if record["from"] == "client" else (server, client)
        expected = bytes.fromhex(record["octets"])
        assert writer.sender.seal(frame.payload, frame.options, expected[2:14]) == expected
        assert reader.receiver.open(expected[:-1]) == []
        assert reader.receiver.open(expected[-1:]) == [frame]


def test_a_kem_secret_enters_the_keys():
    expected = EXAMPLE["the_same_if_the_kem_secret_were"]
    client, _ = shake_hands(bytes.fromhex(expected["kem_secret"]))
    assert client.sender.key.hex() == expected["client_key"]
    assert client.receiver.key.hex() == expected["server_key"]


def test_a_repeated_record_is_a_violation():
    client, server = shake_hands()
    record = client.sender.seal(b"!", noise.URGENT + noise.END)
    assert server.receiver.open(record) == [Frame(b"!", noise.URGENT + noise.END)]
    with pytest.raises(noise.Violation):
        server.receiver.open(record)


def test_the_digest_covers_options_but_not_a_retry():
    client, server = noise.Client(fields={1: {99: bytes(600)}}), noise.Server()
    client.offer()
    offer = client.offer(token=b"token")
    assert noise.retry_token(offer) == b"token"
    client.hear(server.answer(offer, 80))
    assert server.verify(client.confirm()) == b""

    client = noise.Client()
    answer = noise.Server().answer(client.offer(), 80)
    answer.prefix = b"\xd2\x02"
    with pytest.raises(noise.Violation, match="Digest"):
        client.hear(answer)

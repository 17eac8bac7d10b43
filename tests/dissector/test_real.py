"""The dissector, on what curl and nginx send."""

import pytest

from dissector.tshark import dissect, payload
from harness import assert_upgraded
from harness.web import LARGE, PAGE, Nginx, curl


@pytest.mark.unsanitized  # tests/basic makes the same connections
@pytest.mark.parametrize("env", [
    {}, {"INSPACE_MODE": "handshake"}, {"INSPACE_LAYOUT": "tail"},
    {"INSPACE_HANDSHAKE": "explicit"},
], ids=str)
def test_the_payload_and_options_of_a_fetch_are_recovered(net, env):
    client, server = net.pair()
    nginx, capture = Nginx(server, wrapped=True), client.capture()
    env = env | {"INSPACE_OPTIONS": "254.1a2b:c0ffee"}
    assert curl(client, nginx.url("/large"), env=env).output == LARGE
    assert_upgraded(client, server, count=1)

    found = dissect(client, capture, "type", "option.data", "payload", "malformed")
    assert {"SYN-U", "SYN/ACK-U"} <= set(found["type"]) and not found["malformed"]
    assert "c0ffee" in found["option.data"]
    request, _, body = payload(found).split(b"\r\n\r\n", 2)
    assert request.startswith(b"GET /large ") and body == LARGE


def test_an_ordinary_connection_is_left_alone(net):
    client, server = net.pair()
    nginx, capture = Nginx(server), client.capture()
    assert curl(client, nginx.url()).output == PAGE
    found = dissect(client, capture, "type", "payload")
    assert found == {"type": ["SYN-U"], "payload": []}


def test_an_encrypted_fetch_is_whole_records(net):
    client, server = net.pair()
    env = {"INSPACE_ENCRYPT": "require"}
    nginx, capture = Nginx(server, wrapped=True, env=env), client.capture()
    assert curl(client, nginx.url("/large"), env=env).output == LARGE

    found = dissect(client, capture, "key.message", "record.length", "record.trailer", "payload",
                    "malformed")
    assert set(found["key.message"]) == {"1", "2", "3"}
    assert sum(int(length) - 4 for length in found["record.length"]) > len(LARGE)
    assert found["record.trailer"] == ["00"] * len(found["record.length"])
    assert not found["payload"] and not found["malformed"]

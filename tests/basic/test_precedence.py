"""RFC 2873: precedence is ignored when received, and the socket's own when sent."""

import itertools

import pytest

from harness import assert_ordinary, assert_upgraded
from harness.web import LARGE, PAGE, Nginx, curl, get


@pytest.mark.parametrize("upgraded", [True, False], ids=["upgraded", "legacy"])
def test_rewriting_precedence_on_every_packet_changes_nothing(net, family, upgraded):
    precedences = itertools.cycle([7, 1, 5, 0, 3, 6, 2])
    client, server = net.pair(rule=lambda segment: segment.replace(tos=next(precedences) << 5))
    nginx, capture = Nginx(server, wrapped=upgraded), client.capture()
    assert curl(client, nginx.url("/large", family)).output == LARGE
    (assert_upgraded if upgraded else assert_ordinary)(client, count=1)
    assert len({segment.tos for segment in capture.segments(sport=80)}) == 7
    assert not capture.segments(kind="RST", sport=int(nginx.requests()[0][1]))


@pytest.mark.parametrize("upgraded", [True, False], ids=["upgraded", "legacy"])
def test_raw_segments_carry_the_sockets_own_class(net, family, upgraded):
    client, server = net.pair()
    Nginx(server, wrapped=upgraded)
    capture = client.capture()
    assert client.call(get, server.ip(family), "/", 80, 0xB8, wrapped=True) == PAGE
    (assert_upgraded if upgraded else assert_ordinary)(client, count=1)

    sent = capture.segments(dport=80)
    assert {"SYN", "SYN-U", "ACK", "DATA"} <= {segment.kind for segment in sent}
    # A reset may come from the kernel, which has no socket to take a class from.
    assert {segment.tos for segment in sent if segment.kind != "RST"} == {0xB8}
    assert {segment.tos for segment in capture.segments(sport=80)} == {0}

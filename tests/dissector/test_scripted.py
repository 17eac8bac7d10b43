"""The dissector, on scripted exchanges that reach each corner of the wire profile."""

import json
import random

import pytest

from dissector.exchange import Exchange
from dissector.tshark import DISSECTOR, payload
from harness import Frame, SynData, build, option
from harness.innerspace import EXID_MODE_SWITCH, INSPACE_O, INSPACE_U

pytestmark = pytest.mark.unsanitized  # no daemon takes part

REQUEST = option(254, b"\x01", EXID_MODE_SWITCH)
CONFIRM = option(254, b"\x00", EXID_MODE_SWITCH)


@pytest.mark.parametrize("family, tail", [(4, False), (6, True)])
def test_syn_data(net, family, tail):
    exchange = Exchange(net, family)
    offer = SynData(option(200, b"ab"), option(254, b"c", 0x1A2B), b"hi", tail)
    exchange.shake_hands(offer, SynData(tail=tail))
    exchange.send(b", " + bytes(Frame(b"you")) if tail else bytes(Frame(b", you")))

    found = exchange.dissect("payload", "type", "layout", "inoo", "soo", "option.place",
                             "option.kind", "option.exid", "option.data")
    assert payload(found) == b"hi, you"
    del found["payload"]
    assert found == {
        "type": ["SYN-U", "SYN/ACK-U"], "layout": ["tail" if tail else "head"] * 2,
        "inoo": ["3", "0", "0"], "soo": ["1", "0"], "option.place": ["prefix", "suffix"],
        "option.kind": ["200", "254"], "option.exid": ["0x1a2b"], "option.data": ["6162", "63"],
    }


@pytest.mark.parametrize("passes", [[], ["-2"]], ids=["one-pass", "two-pass"])
def test_frames_in_any_segments_and_any_order(net, passes):
    chance = random.Random(7)
    frames = [
        Frame(chance.randbytes(chance.choice([0, 1, 30])), option(200, bytes([n])) * (n % 2),
              jumbo=n % 5 == 0)
        for n in range(40)
    ]
    stream = b"".join(map(bytes, frames))
    cuts = sorted({0, len(stream), *chance.choices(range(len(stream)), k=120)})
    pieces = [(start, stream[start:end + chance.choice([0, 3])])
              for start, end in zip(cuts, cuts[1:])]
    pieces += chance.sample(pieces, 10)
    pieces.sort(key=lambda piece: piece[0] + chance.randrange(40))

    exchange = Exchange(net)
    exchange.shake_hands(SynData(), SynData())
    for offset, data in pieces:
        exchange.send(data, offset)
    found = exchange.dissect("payload", "sps", "jumbo", "option.data", arguments=passes)
    assert payload(found) == b"".join(frame.payload for frame in frames)
    assert found["sps"][2:] == [str(len(frame.payload)) for frame in frames]
    assert found["option.data"] == [f"{n:02x}" for n in range(1, 40, 2)]
    assert len(found["jumbo"]) == 8


def test_a_direction_is_bare_after_its_confirmation(net):
    exchange = Exchange(net)
    exchange.shake_hands(SynData(suffix=REQUEST), SynData(suffix=CONFIRM))
    exchange.send(bytes(Frame(b"a")) + bytes(Frame(b"b", CONFIRM)) + b"bare")
    exchange.server.send(exchange.server.expect("DATA").reply(data=b" too"))
    exchange.client.expect("DATA")
    found = exchange.dissect("payload", "switch.request", "malformed")
    assert payload(found) == b"abbare too" and not found["malformed"]
    assert [value in ("1", "True") for value in found["switch.request"]] == [True, False, False]


@pytest.mark.parametrize("tail, unacknowledged", [(False, 2), (True, 14)])
def test_frames_begin_where_a_cookie_left_off(net, tail, unacknowledged):
    cookie = option(254, b"crumbs", 0xEEEE)
    exchange = Exchange(net)
    answer = SynData(suffix=cookie, tail=tail)
    exchange.shake_hands(SynData(payload=b"hi", tail=tail), answer, unacknowledged)
    exchange.send(bytes(Frame(b"hi", cookie)))
    found = exchange.dissect("payload", "option.place")
    assert payload(found) == b"hihi" and found["option.place"] == ["suffix", "stream"]


def test_the_explicit_variant_and_near_misses(net):
    exchange = Exchange(net)
    exchange.client.syn(exchange.address, 80, sport=1, options=INSPACE_O)
    exchange.client.syn(exchange.address, 80, bytes(SynData()) + b"!", sport=2)
    exchange.client.syn(exchange.address, 80, bytes(SynData())[:-1], sport=3)
    exchange.shake_hands(b"bare", SynData(), options=INSPACE_U)
    exchange.send(bytes(Frame(b" framed")))
    found = exchange.dissect("type", "payload")
    assert found["type"] == ["SYN-O", "Alternative SYN-U", "SYN/ACK-U"]
    assert payload(found) == b"bare framed"


@pytest.mark.parametrize("fault", ["00000003", "00000005 c8090000", "7ffffffe 00000000"])
def test_a_fault_is_marked_and_ends_the_stream(net, fault):
    exchange = Exchange(net)
    exchange.shake_hands(SynData(), SynData())
    exchange.send(bytes(Frame(b"good")) + bytes.fromhex(fault) + bytes(Frame(b"lost")))
    found = exchange.dissect("payload", "malformed")
    assert payload(found) == b"good" and len(found["malformed"]) == 1


def test_it_is_installed_where_wireshark_looks():
    installed = json.loads((build.BUILD / "meson-info/intro-installed.json").read_text())
    assert installed[str(DISSECTOR)].endswith("/wireshark/plugins/inspace.lua")

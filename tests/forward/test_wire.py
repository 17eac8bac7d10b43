"""What crosses `inspace forward`, segment by segment, between two scripted peers (§2.3.3)."""

import signal
import time

import pytest

from harness import Frame, SynData, option, wait_until
from harness.peer import syn_options

# Reserved bits are set, an option is unknown and another is forbidden: all must cross unchanged.
SYN_U = bytes.fromhex("d96e85b3 00020016 76c80007 c8046162"
                      "080a0000 00010000 00000101 c9036301 6869")
SYN_ACK_U = bytes(SynData(suffix=option(254, b"answer", exid=0x1a2b), payload=b"first"))
SMALLEST = bytes(SynData())


@pytest.fixture
def peers(row, family):
    hosts = row(family, ends_have_daemons=False)
    hosts.near, hosts.far = hosts.client.raw_peer(), hosts.target.raw_peer()
    return hosts


def test_syn_data_crosses_at_once_and_unchanged(peers):
    syn = peers.near.syn(*peers.address, SYN_U)
    upstream = peers.far.expect("SYN-U")
    assert upstream.data == SYN_U
    assert not peers.near.pending(), "only the target may answer"

    answer = peers.far.syn_ack(upstream, SYN_ACK_U)
    back = peers.near.expect("SYN/ACK-U")
    assert (back.data, back.ack) == (SYN_ACK_U, syn.end)
    peers.far.expect_none(within=0.1)

    # Not even a frame with a bad length is the forwarder's business.
    stream = bytes(Frame(b"hi")) + bytes.fromhex("00020003")
    peers.near.send(back.reply("PA", data=stream))
    assert peers.far.expect("ACK").ack == answer.end
    data = peers.far.expect("DATA")
    assert (data.data, data.seq) == (stream, upstream.end)
    peers.far.send(data.reply("PA", data=b"\xff" * 9))
    data = peers.near.expect("DATA", seq=back.end)
    assert data.data == b"\xff" * 9


@pytest.mark.parametrize("acknowledged", [0, len(SMALLEST)], ids=["legacy", "unsafe"])
def test_an_ordinary_answer_goes_back_and_the_loser_is_never_completed(peers, acknowledged):
    syn = peers.near.syn(*peers.address, SMALLEST)
    upstream = peers.far.expect("SYN-U")
    peers.far.syn_ack(upstream, ack=upstream.seq + 1 + acknowledged)
    back = peers.near.expect("SYN/ACK")
    assert (back.data, back.ack) == (b"", syn.seq + 1 + acknowledged)

    peers.near.send(back.reply("R"))
    assert peers.far.expect("RST").seq == upstream.seq + 1 + acknowledged
    assert not peers.far.pending()


def test_a_refusal_goes_back_and_a_wrong_answer_does_not(peers):
    syn = peers.near.syn(*peers.address, SMALLEST)
    upstream = peers.far.expect("SYN-U")
    peers.far.syn_ack(upstream, SYN_ACK_U, ack=upstream.end + 1)
    peers.far.syn_ack(upstream, SYN_ACK_U, ack=upstream.seq)
    peers.far.send(upstream.reply("RA"))
    reset = peers.near.expect()
    assert (reset.kind, reset.ack) == ("RST", syn.end)


def test_each_ends_retransmissions_cross(peers):
    syn = peers.near.syn(*peers.address, SMALLEST)
    first = peers.far.expect("SYN-U")
    peers.near.send(syn)
    again = peers.far.expect("SYN-U")
    assert (again.sport, again.seq, again.data) == (first.sport, first.seq, first.data)

    answer = peers.far.syn_ack(again, SYN_ACK_U)
    back = peers.near.expect("SYN/ACK-U")
    for peer, segment in (peers.near, syn), (peers.far, answer):
        peer.send(segment)
        assert peers.near.expect("SYN/ACK-U").seq == back.seq


def test_a_cookie_is_echoed_on_the_first_segment_and_nothing_follows_until_it_is_taken(peers):
    cookie = option(254, b"opaque", exid=0xeeee)
    syn = peers.near.syn(*peers.address, SynData(payload=b"hi"))
    upstream = peers.far.expect("SYN-U")
    peers.far.syn_ack(upstream, SynData(suffix=cookie), ack=upstream.end - 2)
    back = peers.near.expect("SYN/ACK-U")
    assert back.ack == syn.end - 2

    frame = bytes(Frame(options=cookie))
    echo = peers.near.send(back.reply("PA", data=frame))
    passed = peers.far.expect()
    assert (passed.data, passed.seq) == (frame, upstream.end - 2)
    peers.near.send(echo.replace(seq=echo.end, data=bytes(Frame(b"hi"))))
    peers.far.expect_none(where=lambda segment: segment.data != frame, within=0.1)
    peers.far.send(passed.reply("A"))
    assert peers.far.expect("DATA", seq=passed.end).data == bytes(Frame(b"hi"))


def test_an_alternative_syn_u_keeps_its_flag(peers):
    flag = option(254, exid=0x4955)
    peers.near.syn(*peers.address, b"bare", options=syn_options() + flag)
    upstream = peers.far.expect()
    assert upstream.data == b"bare" and flag in upstream.options


@pytest.mark.slow
def test_an_unfinished_handshake_expires(row):
    hosts = row(ends_have_daemons=False)
    near, far = hosts.client.raw_peer(), hosts.target.raw_peer()
    near.syn(*hosts.address, SMALLEST)
    far.syn_ack(far.expect("SYN-U"), SYN_ACK_U)
    far.expect("RST")
    wait_until(lambda: not hosts.middle.run(["ss", "-Htn"]).text, "its sockets to go")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_without_its_daemon_it_is_a_legacy_server_until_that_returns(row, how):
    hosts = row(ends_have_daemons=False)
    near, far = hosts.client.raw_peer(), hosts.target.raw_peer()
    near.syn(*hosts.address, SMALLEST, sport=2000)
    far.syn_ack(far.expect("SYN-U"), SYN_ACK_U)
    near.expect("SYN/ACK-U")
    hosts.middle.daemon.stop(how)
    wait_until(lambda: "plain TCP" in hosts.forwarder.error_text, "the warning")
    near.syn(*hosts.address, SMALLEST, sport=2001)
    near.expect("SYN/ACK", dport=2001)

    hosts.middle.start_daemon()
    wait_until(lambda: '"listeners":1' in hosts.middle.inspace("status", "--json").text, "service")
    near.syn(*hosts.address, SMALLEST, sport=2002)
    far.expect("SYN-U")


def test_under_a_rule_about_users_it_says_so_and_leaves_syn_us_to_the_kernel(row):
    hosts = row(ends_have_daemons=False)
    near, far = hosts.client.raw_peer(), hosts.target.raw_peer()
    hosts.middle.nft("table inet users { chain out { type filter hook output priority 0; "
                     "meta skuid 1234 drop; }; }")
    near.syn(*hosts.address, SMALLEST, sport=2000)
    wait_until(lambda: "rules" in hosts.forwarder.error_text, "the warning")
    time.sleep(1.5)  # it asks the daemon again
    near.syn(*hosts.address, SMALLEST, sport=2001)
    near.expect("SYN/ACK", dport=2001)
    assert not far.segments(kind="SYN-U")

    hosts.middle.nft("delete table inet users")
    wait_until(lambda: '"listeners":1' in hosts.middle.inspace("status", "--json").text, "service")
    near.syn(*hosts.address, SMALLEST, sport=2002)
    far.expect("SYN-U")

"""ML-KEM beside X25519, with daemons whose libcrypto has it and daemons whose has not."""

import os
import socket

import pytest
from harness import noise, tell

pytestmark = pytest.mark.kem

PORT = 80
SECRET = b"harvest now, decrypt later"
REQUIRE = {"INSPACE_ENCRYPT": "require"}
KEM_KEY_SIZE, KEM_CIPHERTEXT_SIZE = 1184, 1088


def serve():
    with socket.create_server(("::", PORT), family=socket.AF_INET6,
                              dualstack_ipv6=True) as listener:
        tell()
        for _ in range(9):
            with listener.accept()[0] as sock:
                sock.sendall(sock.recv(99))


def ask(address):
    try:
        with socket.create_connection((address, PORT), 20) as sock:
            sock.sendall(SECRET)
            return sock.recv(99)
    except OSError as error:
        return error


class Pair:
    def __init__(self, net, client="yes", server="yes", **link):
        """Each end's post-quantum setting, or None for Debian's own libcrypto."""
        self.client, self.server = net.pair(daemons=False, **link)
        for host, policy in (self.client, client), (self.server, server):
            libraries = os.environ["TEST_KEM_LIBRARIES"] if policy else None
            host.start_daemon(config=f"post-quantum = {policy or 'yes'}",
                              env={"LD_LIBRARY_PATH": libraries})
        self.server.spawn(serve, wrapped=True, env=REQUIRE).hear()
        self.capture = self.client.capture()

    def ask(self, family=4):
        reply = self.client.call(ask, self.server.ip(family), wrapped=True, env=REQUIRE)
        assert not self.capture.segments(lambda segment: SECRET in segment.data)
        return reply

    def is_post_quantum(self, family=4):
        for host in self.client, self.server:
            host.log.clear()
        assert self.ask(family) == SECRET
        [ours], [theirs] = self.client.log.wait("connect"), self.server.log.wait("accept")
        assert ours["encrypted"] and theirs["encrypted"]
        assert ours["post_quantum"] == theirs["post_quantum"]
        return ours["post_quantum"]

    def key_data(self, kind):
        return [b"".join(noise.experiments(segment.syn_data.suffix, noise.EXID_KEY))
                for segment in self.capture.segments(kind=kind)]


def test_the_kem_key_rides_on_the_syn(net, family):
    pair = Pair(net)

    assert pair.is_post_quantum(family) and pair.is_post_quantum(family)
    offers = {data[33:] for data in pair.key_data("SYN-U")}
    assert len(offers) == 2, "a new key for each handshake"
    assert {len(noise.decode_fields(offer)[noise.KEM_KEY]) for offer in offers} == {KEM_KEY_SIZE}
    assert min(map(len, pair.key_data("SYN/ACK-U"))) > KEM_CIPHERTEXT_SIZE


@pytest.mark.parametrize("client, server",
                         [("yes", None), (None, "yes"), ("no", "yes"), ("yes", "no")])
def test_a_mixed_pair_agrees_without_it(net, client, server):
    assert not Pair(net, client, server).is_post_quantum()


@pytest.mark.parametrize("client, server", [("require", None), (None, "require")])
def test_a_daemon_can_require_it(net, client, server):
    pair = Pair(net, client, server)

    assert isinstance(pair.ask(), OSError)
    refusing = pair.client if client else pair.server
    assert refusing.log.wait("connect", "accept")[0]["reason"] == "not-post-quantum"
    assert not pair.server.log.events("accept", outcome="upgraded")


def test_two_that_require_it_agree(net):
    assert Pair(net, "require", "require").is_post_quantum()


def test_a_small_mtu_leaves_it_out(net):
    pair = Pair(net)
    pair.client.configure("link set eth0 mtu 1280")

    assert not pair.is_post_quantum(6)
    assert {len(data) for data in pair.key_data("SYN-U")} == {33}


@pytest.mark.parametrize("policy", ["yes", "require"])
def test_a_small_mtu_on_the_way_back_leaves_it_out_or_is_refused(net, policy):
    pair = Pair(net, server=policy)
    pair.server.configure(f"route add {pair.client.ip()} dev eth0 mtu 1000")

    if policy == "yes":
        assert not pair.is_post_quantum()
    else:
        assert isinstance(pair.ask(), ConnectionRefusedError)
        pair.server.log.wait("accept", reason="not-post-quantum")
    assert min(map(len, pair.key_data("SYN-U"))) > KEM_KEY_SIZE


@pytest.mark.parametrize("lost", ["SYN-U", "SYN/ACK-U"])
def test_a_path_that_silently_drops_it_is_remembered(net, lost):
    pair = Pair(net, rule=lambda s: None if s.kind == lost and len(s.data) > 1000 else s)

    assert not pair.is_post_quantum()
    large = sum(len(data) > 1000 for data in pair.key_data("SYN-U"))
    assert large == 2
    assert not pair.is_post_quantum()
    assert sum(len(data) > 1000 for data in pair.key_data("SYN-U")) == large


def test_a_daemon_that_requires_it_never_goes_without(net):
    def ask_briefly(address):
        with socket.socket() as sock:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 2500)
            return sock.connect_ex((address, PORT))

    pair = Pair(net, "require", rule=lambda s: None if len(s.data) > 1000 else s)

    assert pair.client.call(ask_briefly, pair.server.ip(), wrapped=True, env=REQUIRE) != 0
    assert [len(data) > 1000 for data in pair.key_data("SYN-U")] == [True] * 3

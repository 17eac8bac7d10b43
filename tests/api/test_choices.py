"""Choosing how a socket opens, and asking how it went (§4.3)."""
import re
import socket

import pytest

from api import kit
from api.kit import (EXPLICIT, FRAMED, HANDSHAKE, INFO, LAYOUT, MODE, NEXT, OFF, ON, PEER_PREFIX,
                     PEER_SUFFIX, PREFER, PREFIX, REQUIRE, SEND, SUFFIX, connection, get, info, put,
                     say, send_with)
from compat.scenarios.kit import attempt, listener, tcp
from harness import assert_ordinary, build, option

FORBIDDEN = [option(8, bytes(8)), option(5, bytes(8)), option(19, bytes(16)), option(29, bytes(2)),
             option(30, b"\x20\x01" + bytes(4)), option(254, b"\1", 0x494D),
             option(254, b"cookie", 0xEEEE), b"\xc8\x05ab", b"\xc8\x01", b"\xc8"]


def test_the_header_keeps_its_numbers():
    header = (build.SOURCE / "include/inspace.h").read_text()
    numbers = re.findall(r"#define (?:INSPACE_)?(\w+) (\d\w*)", header)
    assert len(numbers) == 26
    assert [(name, getattr(kit, name)) for name, _ in numbers] == [
        (name, int(number, 0)) for name, number in numbers]


def test_without_the_library_calls_fail_cleanly(host):
    def plain():
        a, b = connection()
        errors = {attempt(call) for call in (
            lambda: info(a), lambda: put(tcp(), MODE, ON), lambda: put(a, SEND, option(200)),
            lambda: info(tcp(socket.AF_INET6)))}
        say(a, b, b"unharmed")
        return errors

    assert host.call(plain) <= {"ENOPROTOOPT", "ENOTSUP"}


def test_info_follows_a_socket_through_its_life(upgraded):
    @upgraded
    def steps():
        server, client = listener(), tcp()
        assert info(client) == ("unconnected", 0, "")
        assert info(server) == ("listening", 0, "")
        client.connect(server.getsockname())
        assert info(client) == info(server.accept()[0]) == ("upgraded", FRAMED, "")
        assert len(get(client, INFO, 4)) == 4 and len(get(client, INFO, 400)) == 40


def test_info_says_why_a_connection_is_ordinary(host):
    host.listen(80)

    def reasons():
        off, served = connection(client={MODE: OFF})
        legacy = socket.create_connection(("127.0.0.1", 80))
        for sock in off, served, legacy:
            assert attempt(put, sock, SEND, option(200)) == "ENOTSUP"
            assert attempt(send_with, sock, option(200), b"x") == "ENOTSUP"
            assert attempt(get, sock, PEER_SUFFIX, 99) == attempt(get, sock, NEXT, 300) == "ENOTSUP"
        say(off, served, b"nothing went before")
        return [info(sock) for sock in (off, served, legacy)]

    assert host.call(reasons, wrapped=True) == [
        ("ordinary", 0, reason) for reason in ("off", "ordinary-client", "legacy")]


def test_a_listener_can_be_left_legacy(host):
    def steps():
        a, b = connection(server={MODE: OFF})
        say(a, b, b"hello")
        return info(a), info(b)

    assert host.call(steps, wrapped=True) == (("ordinary", 0, "legacy"), ("ordinary", 0, "off"))
    assert_ordinary(host, count=2)


def test_a_socket_s_mode_overrides_the_environment(upgraded):
    upgraded(lambda: say(*connection({MODE: ON}, {MODE: ON}), b"hi"), env={"INSPACE_MODE": "off"})


def test_require_fails_one_socket_s_connect(host):
    host.listen(80)

    def steps():
        strict = tcp(options=kit.chosen({REQUIRE: 1}))
        return [attempt(sock.connect, ("127.0.0.1", 80)) for sock in (strict, tcp())]

    assert host.call(steps, wrapped=True) == ["EPROTONOSUPPORT", None]


def test_the_handshake_is_chosen_for_one_socket(upgraded, host):
    capture = host.capture("lo")
    upgraded(lambda: say(*connection({HANDSHAKE: EXPLICIT}), b"hi"))
    assert capture.wait(kind="SYN-O")


@pytest.mark.impatient
def test_numbers_are_checked_and_read_back(upgraded):
    @upgraded
    def steps():
        connected = connection()[0]
        for name in HANDSHAKE, PREFER, LAYOUT, REQUIRE:
            sock = tcp()
            assert [get(sock, name), put(sock, name, 1), get(sock, name)] == [0, None, 1]
            assert {attempt(put, sock, name, bad) for bad in (2, -1, b"\1")} == {"EINVAL"}
            assert attempt(put, connected, name, 1) == "EISCONN"
        assert attempt(put, connected, SUFFIX, option(200)) == "EISCONN"
        assert attempt(put, sock, SEND, option(200)) == "ENOTCONN"
        assert attempt(get, sock, PEER_SUFFIX, 99) == "ENOTCONN"
        assert attempt(put, sock, 99, 0) == attempt(get, sock, 99) == "ENOPROTOOPT"


@pytest.mark.parametrize("size", [1, 250])
def test_each_end_reads_the_other_s_handshake_options(upgraded, wire, size):
    lists = [option(200 + n, bytes([n]) * size) + option(210 + n) for n in range(4)]

    def steps():
        a, b = connection({PREFIX: lists[0], SUFFIX: lists[1]},
                          {PREFIX: lists[2], SUFFIX: lists[3]})
        assert attempt(get, a, PEER_PREFIX, size) == "ERANGE"
        assert get(a, SUFFIX, 1024) == lists[1]
        return [get(end, name, 1024) for end in (b, a) for name in (PEER_PREFIX, PEER_SUFFIX)]

    assert upgraded(steps, env={"INSPACE_OPTIONS": "199:"}) == lists
    syn, syn_ack, _, _ = wire()
    on_wire = syn.syn_data.prefix, syn.syn_data.suffix, syn_ack.syn_data.prefix, \
        syn_ack.syn_data.suffix
    assert [octets.rstrip(b"\1") for octets in on_wire] == lists


def test_a_listener_s_options_can_change(upgraded):
    @upgraded
    def steps():
        server = listener()
        for kind in 200, 201:
            put(server, SUFFIX, option(kind))
            client = socket.create_connection(server.getsockname())
            assert get(client, PEER_SUFFIX, 99) == option(kind)
            server.accept()


def test_forbidden_options_are_refused(upgraded):
    """§4.1"""
    @upgraded
    def steps():
        a, b = connection()
        for bad in FORBIDDEN:
            assert attempt(put, tcp(), PREFIX, bad) == attempt(put, tcp(), SUFFIX, bad) == "EINVAL"
            assert attempt(put, a, SEND, bad) == attempt(send_with, a, bad, b"x") == "EINVAL"
        assert attempt(put, a, SEND, option(200, b"ab") * 16384) == "EMSGSIZE"
        say(a, b, b"nothing went before")


def test_options_that_do_not_fit_the_syn_u_are_refused(net):
    client, server = net.pair()
    server.listen(80)
    address = server.ip()

    def steps():
        sock = tcp(options=kit.chosen({SUFFIX: option(200, bytes(250)) * 6}))
        return attempt(sock.connect, (address, 80))

    assert client.call(steps, wrapped=True) == "EMSGSIZE"

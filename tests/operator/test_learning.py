"""What the whitelist learns (§3.1), and what that changes on the wire."""

import signal
import socket

import pytest

from harness import hear, tell, wait_until


def syns(client, server, port, outcome, family=4):
    """The kinds of SYN that one more connection sends."""
    capture = client.host.capture()
    assert client.connect(server.host.ip(family), port) == outcome
    capture.wait(kind="FIN")
    return sorted({s.kind for s in capture.segments(dport=port) if s.kind.startswith("SYN")})


def test_an_upgraded_server_gets_a_lone_syn_u(ends, family):
    client, server = ends
    server.serve(80)
    assert syns(client, server, 80, "upgraded", family) == ["SYN", "SYN-U"]
    assert syns(client, server, 80, "upgraded", family) == ["SYN-U"]
    entry = client.wait_for_entry("upgraded")
    assert (entry["address"], entry["port"], entry["hits"]) == (server.host.ip(family), 80, 1)
    assert entry["rtt_us"] >= 20000 and 86000 < entry["expires_in"] <= 86400


@pytest.mark.parametrize("state, lifetime", [("legacy", 5), ("blocked", 60),
                                             ("unsafe", 30 * 86400)])
def test_other_servers_get_the_kernels_connect_with_no_trip_to_the_daemon(ends, state, lifetime):
    client, server = ends
    if state == "blocked":
        server.drop_syn_data()
    if state == "unsafe":
        server.take_syn_data()
    server.host.listen(80)
    assert client.connect(server.host.ip(), 80) == state
    assert lifetime - 30 < client.wait_for_entry(state)["expires_in"] <= lifetime

    client.host.daemon.send_signal(signal.SIGSTOP)
    assert syns(client, server, 80, f"known-{state}") == ["SYN"]


def test_entries_are_by_port(ends):
    client, server = ends
    server.host.listen(80)
    server.serve(81)
    assert [client.connect(server.host.ip(), port) for port in (80, 81, 80, 81)] == [
        "legacy", "upgraded", "known-legacy", "upgraded"]


def test_a_server_that_turns_legacy_is_corrected_at_once(ends):
    client, server = ends
    client.load([f"{server.host.endpoint(80)} upgraded learned"])
    server.host.listen(80)
    assert client.connect(server.host.ip(), 80) == "legacy"
    client.wait_for_entry("legacy")


def test_a_path_that_turns_blocked_is_corrected_by_the_third_silence(ends):
    client, server = ends
    server.serve(80)
    assert client.connect(server.host.ip(), 80) == "upgraded"
    server.drop_syn_data()
    outcomes = [client.connect(server.host.ip(), 80) for _ in range(3)]
    assert outcomes == ["blocked"] * 3
    client.wait_for_entry("blocked")


def test_a_server_that_is_upgraded_is_found_once_its_entry_expires(ends):
    client, server = ends
    client.load([f"{server.host.endpoint(80)} legacy learned"])
    server.serve(80)
    assert client.connect(server.host.ip(), 80) == "known-legacy"
    client.reload("expire-legacy = 1s")
    wait_until(lambda: client.connect(server.host.ip(), 80) == "upgraded")


def test_pins_stay_whatever_the_server_answers(ends):
    client, server = ends
    client.host.inspace("whitelist", "add", server.host.endpoint(80))
    server.host.listen(80)
    assert [client.connect(server.host.ip(), 80) for _ in range(2)] == ["legacy", "legacy"]
    assert client.wait_for_entry("upgraded")["pinned"]


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_running_program_follows_edits_across_a_restart(ends, how):
    client, server = ends
    address, endpoint = server.host.ip(), server.host.endpoint(80)

    def connect_when_told():
        for _ in range(100):
            hear()
            socket.create_connection((address, 80)).close()
            tell()

    def outcome():
        job.tell()
        job.hear()
        return client.host.log.events("connect")[-1].get("reason", "upgraded")

    server.serve(80)
    job = client.host.spawn(connect_when_told, wrapped=True)
    client.load([f"{endpoint} legacy"])
    assert outcome() == "known-legacy"
    client.host.daemon.stop(how)
    client.host.start_daemon()
    client.load([f"{endpoint} unsafe"])
    assert outcome() == "known-unsafe"
    client.host.inspace("whitelist", "remove", endpoint)
    assert outcome() == "upgraded"

"""What connections, status, watch and probe say of encryption."""

import json
import os
import socket

import pytest

from encryption.hosts import CLIENT, SERVER, introduce, key_of, trust
from harness import SynData, hear, noise, option, tell
from harness.build import CLI


def ask(host, *arguments):
    return json.loads(host.inspace(*arguments, "--json").text)


def identity(record):
    return tuple(record[name] for name in ("encrypted", "key", "name", "user"))


def at_level(level):
    return {"wrapped": True, "env": {"INSPACE_ENCRYPT": level}}


def serve(host, **how):
    def keep_accepting():
        listener = socket.create_server(("::", 80), family=socket.AF_INET6, dualstack_ipv6=True)
        tell()
        return [listener.accept() for _ in range(100)]

    host.spawn(keep_accepting, **how).hear()


def connect(host, server, family=4, **how):
    """Keeps the connection open, if there is one."""
    def hold(address):
        with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as connection:
            tell(connection.connect_ex((address, 80)))
            hear()

    return host.spawn(hold, server.ip(family), **how).hear()


def watch(host, *arguments):
    argv = [CLI, "watch", "--count=1", *arguments]
    return host.start(argv).wait_for_output("watching")


def test_connections_names_the_peer_at_both_ends_with_no_daemon(net, family):
    client, server = net.pair()
    keys = introduce(client, server)
    serve(server, **SERVER)
    assert connect(client, server, family, **CLIENT) == 0
    server.log.wait("accept")
    for host in client, server:
        host.daemon.stop()

    [outgoing], [listener, incoming] = ask(client, "connections"), ask(server, "connections", "-a")
    assert identity(outgoing) == (True, keys["server"], "server", None)
    assert identity(incoming) == (True, keys["client"], "client", "root")
    assert identity(listener) == (False, None, None, None)
    assert {row["encryption_level"] for row in (outgoing, listener, incoming)} == {"trusted"}
    table = server.inspace("connections", "--all").text
    assert "level trusted" in table
    assert f": key {keys['client']}, name client, user root\n" in table


def test_a_connection_that_only_tried_is_not_shown_as_encrypted(net):
    client, server = net.pair()
    serve(server, wrapped=True)
    assert connect(client, server, **at_level("try")) == 0
    [row] = ask(client, "connections")
    assert (row["state"], *identity(row)) == ("upgraded", False, None, None, None)
    assert client.inspace("connections").text.endswith("  none\n")
    assert ask(client, "status")["counters"]["connects_encrypted"] == 0


def test_status_and_watch_follow_an_encrypted_connection(net):
    client, server = net.pair()
    keys = introduce(client, server)
    serve(server, **SERVER)
    outgoing, incoming, table = watch(client, "--json"), watch(server, "--json"), watch(server)
    assert connect(client, server, **CLIENT) == 0

    assert identity(json.loads(outgoing.finish().text)) == (True, keys["server"], "server", None)
    assert identity(json.loads(incoming.finish().text)) == (True, keys["client"], "client", "root")
    assert f": key {keys['client']}, name client, user root\n" in table.finish().text
    assert ask(client, "status")["counters"]["connects_encrypted"] == 1
    status = ask(server, "status")
    assert status["counters"]["accepts_encrypted"] == 1 and status["refusals"] == {}
    assert status["encryption"].items() >= dict(key=keys["server"], peers=1, peer_keys=1).items()
    assert keys["server"] in server.inspace("status").text


@pytest.mark.parametrize("refuser", ["client", "server"])
def test_a_refusal_is_explained_where_it_was_made_and_its_command_works(net, refuser):
    client, server = net.pair()
    host, stranger = (client, server) if refuser == "client" else (server, client)
    trust(stranger, host)
    serve(server, **at_level("trusted"))
    events, table = watch(host, "--json"), watch(host)
    connect(client, server, **at_level("trusted"))

    event = json.loads(events.finish().text)
    assert (event["reason"], event["encrypted"], event["key"]) == (
        "untrusted-peer", False, key_of(stranger))
    assert event["cause"] in table.finish().text
    assert ask(host, "status")["refusals"] == {"untrusted-peer": 1}
    assert ask(stranger, "status")["refusals"] == {}

    host.inspace(*event["cause"].split(": inspace ")[1].split())
    assert connect(client, server, **at_level("trusted")) == 0
    assert server.log.wait("accept", encrypted=True)


def test_a_clients_user_stays_text(net):
    client, server = net.host("client"), net.host("server", daemon=True)
    net.link(client, server)
    serve(server, **at_level("require"))
    events, table = watch(server, "--json"), watch(server)
    user = '", name db \u009b31m\u202e'
    peer, party = client.raw_peer(), noise.Client(user=user.encode() + b"\xff")
    peer.syn(server.ip(), 80, party.offer())
    answer = peer.expect("SYN/ACK-U")
    party.hear(answer.syn_data)
    peer.send(answer.reply(data=party.confirm()))
    server.log.wait("accept")

    for record in json.loads(events.finish().text), *ask(server, "connections"):
        assert identity(record) == (True, party.key, None, user + "\ufffd")
    for text in table.finish().text, server.inspace("connections").text:
        assert text.isascii() and f"key {party.key}, user '\", name db \\xc2" in text


@pytest.mark.parametrize("level, encrypts, requires", [
    ("off", False, False), ("try", True, False), ("require", True, True), ("trusted", True, True),
])
def test_probe_tells_each_level_and_completes_nothing(net, level, encrypts, requires):
    client, server = net.pair()
    serve(server, **at_level(level))
    capture = client.capture()
    report = ask(client, "probe", server.endpoint(80))

    assert (report["state"], report["requires_encryption"]) == ("upgraded", requires)
    assert identity(report) == (encrypts, key_of(server) if encrypts else None, None, None)
    assert not report["trusted"] and bool(report["cause"]) == encrypts
    assert report["steps"][0]["data_size"] == 60
    assert [step["segment"] for step in report["key_offer"]["steps"]] == [
        "SYN-U", "SYN/ACK-U", "RST"]
    assert {s.kind for s in capture.segments(dport=80)} == {"SYN-U", "SYN", "RST"}
    assert not server.log.events("accept", outcome="upgraded")
    text = client.inspace("probe", server.endpoint(80)).text
    assert f"inspace peers add NAME {key_of(server)}" in text if encrypts else "not encrypt" in text


def test_probe_judges_a_key_as_a_trusted_client_would(net, family):
    client, server = net.pair()
    serve(server, **SERVER)
    trust(client, server)
    endpoint = server.endpoint(80, family)
    report = ask(client, "probe", endpoint)
    assert (report["trusted"], report["name"], report["cause"]) == (True, "server", None)
    assert "This host trusts it, as server." in client.inspace("probe", endpoint).text

    client.inspace("peers", "add", "server", key_of(server), "--from", "192.0.2.0/24")
    report = ask(client, "probe", endpoint)
    assert not report["trusted"] and "only from 192.0.2.0/24" in report["cause"]


def test_probe_believes_no_key_that_is_not_proved(net):
    client, server = net.host("client", daemon=True), net.host("server")
    net.link(client, server)
    peer = server.raw_peer()
    probe = client.start([CLI, "probe", "--json", server.endpoint(80)])
    peer.syn_ack(peer.expect("SYN-U"), SynData())
    offer = peer.expect("SYN-U", where=lambda s: len(s.data) > 60)
    answer = noise.Server().answer(offer.syn_data, 80)
    answer.suffix += option(200, b"added on the way")
    peer.syn_ack(offer, answer)

    report = json.loads(probe.finish().text)
    assert (report["encrypted"], report["key"], report["trusted"]) == (False, None, False)
    assert report["key_offer"]["reason"] == "bad-key-agreement"


def test_a_legacy_server_is_offered_no_key(net):
    client, server = net.pair()
    server.listen(80)
    capture = client.capture()
    report = json.loads(client.inspace("probe", "--json", server.endpoint(80), check=False).text)
    assert (report["state"], report["encrypted"], report["key_offer"]) == ("legacy", False, None)
    assert {len(syn.data) for syn in capture.segments(kind="SYN-U")} == {60}


def test_status_says_why_nobody_is_trusted(net):
    host = net.host("host", daemon=True)
    (host.state_directory / "peers").write_text("db \x1b[31m\n")
    assert "peers:1:" in ask(host, "status")["encryption"]["peers_error"]
    text = host.inspace("status").text
    assert "none is trusted: " in text and "\x1b" not in text


@pytest.mark.kem
@pytest.mark.parametrize("setting, used", [("yes", True), ("no", False)])
def test_each_command_says_whether_it_is_post_quantum(net, setting, used):
    client, server = net.pair(daemons=False)
    env = {"LD_LIBRARY_PATH": os.environ["TEST_KEM_LIBRARIES"]}
    client.start_daemon(env=env)
    server.start_daemon(env=env, config=f"post-quantum = {setting}")
    introduce(client, server)
    serve(server, **SERVER)
    events = watch(client, "--json")
    assert connect(client, server, **CLIENT) == 0

    records = json.loads(events.finish().text), *ask(client, "connections"), ask(
        client, "probe", server.endpoint(80))
    assert [(each["encrypted"], each["post_quantum"]) for each in records] == [(True, used)] * 3
    assert ("encrypted, post-quantum: " in client.inspace("connections").text) == used
    assert ask(client, "status")["counters"]["post_quantum"] == used
    assert ask(server, "status")["encryption"].items() >= dict(
        ml_kem=True, post_quantum=setting).items()

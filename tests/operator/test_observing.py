"""status, watch, connections and probe."""

import json
import os
import signal
import socket

import pytest

from harness import build, hear, tell, wait_until


def start_watch(console, *arguments, **how):
    argv = [console.host.network.share(build.CLI), "watch", *arguments]
    return console.host.start(argv, **how).wait_for_output("watching")


def events(watch):
    return [json.loads(line) for line in watch.finish().text.splitlines()]


def hold_connections(address, *ports):
    held = [socket.create_connection((address, port)) for port in ports]
    tell([connection.getsockname()[1] for connection in held])
    hear()


def test_status_counts_outcomes_and_fallbacks_by_reason(ends):
    client, server = ends
    server.serve(80)
    server.host.listen(81)
    for port in (80, 80, 81):
        client.connect(server.host.ip(), port)
    with pytest.raises(ConnectionRefusedError):
        client.connect(server.host.ip(), 82)

    status = client.json("status")
    assert (status["fallbacks"], status["failures"]) == ({"legacy": 1}, {"refused": 1})
    assert status["counters"].items() >= dict(
        connects_upgraded=2, connects_ordinary=1, connects_failed=1, lone_syn_us=1).items()
    assert "1  legacy " in client.host.inspace("status").text
    served = dict(accepts_upgraded=2, listeners=1, half_open=0)
    wait_until(lambda: server.json("status")["counters"].items() >= served.items())


def test_watch_follows_both_ends(ends):
    client, server = ends
    server.serve(80)
    server.host.listen(81)
    outgoing = start_watch(client, "--json", "--count=2")
    table = start_watch(client, "--count=2")
    incoming = start_watch(server, "--json", "--count=1")
    client.connect(server.host.ip(), 80)
    client.connect(server.host.ip(), 81)

    upgraded, legacy = events(outgoing)
    accepted, = events(incoming)
    assert (upgraded["outcome"], upgraded["peer"]) == ("upgraded", server.host.endpoint(80))
    assert (legacy["outcome"], legacy["reason"]) == ("ordinary", "legacy")
    assert (accepted["event"], accepted["peer"]) == ("accept", upgraded["local"])
    assert f"-> {server.host.endpoint(81)}  (legacy)" in table.finish().text


def test_a_stalled_watcher_is_told_what_it_missed(console):
    def connect_often():
        for _ in range(1500):
            socket.socket().connect_ex(("127.0.0.1", 80))

    console.reload("enabled = no")
    watch = start_watch(console, "--json")
    watch.send_signal(signal.SIGSTOP)
    console.host.call(connect_often, wrapped=True)
    watch.send_signal(signal.SIGCONT)
    missed = int(watch.wait_for_output("missed").error_text.split("missed ")[1].split()[0])
    assert watch.text.count("\n") + missed == 1500


@pytest.mark.root
def test_one_user_cannot_fill_the_daemon_with_commands(console):
    console.admit_everyone()
    watches = [start_watch(console, user=1234) for _ in range(16)]
    assert "as many inspace commands" in console.refusal(1, "status", user=1234)
    assert console.json("status", user=1235)["enabled"]
    watches[0].stop()
    assert console.json("status", user=1234)["enabled"]


def test_watch_ends_with_the_daemon(console):
    watch = start_watch(console)
    console.host.daemon.stop()
    assert watch.finish(check=False).returncode == 3


def test_connections_lists_live_ones_with_process_and_mode(ends, family):
    client, server = ends
    serving = server.serve(80)
    server.host.listen(81)
    job = client.host.spawn(hold_connections, server.host.ip(family), 80, 81, wrapped=True)
    ports = job.hear()
    client.host.connect(server.host.ip(family), 81)  # not wrapped, so not listed
    client.host.daemon.stop()

    upgraded, legacy = sorted(client.json("connections"), key=lambda row: row["peer"])
    assert upgraded == dict(
        pid=job.pid, pids=[job.pid], process="python3", uid=os.geteuid(), state="upgraded",
        local=client.host.endpoint(ports[0], family), peer=server.host.endpoint(80, family),
        reason=None, mode="on", sends_frames=True, receives_frames=True, encryption_level="off",
        encrypted=False, post_quantum=False, key=None, name=None, user=None)
    assert (legacy["state"], legacy["reason"], legacy["sends_frames"]) == (
        "ordinary", "legacy", False)
    assert "upgraded  on         framed" in client.host.inspace("connections").text

    wait_until(lambda: server.json("connections"), "the accepted connection")
    rows = server.json("connections", "--all")
    assert [(row["pid"], row["state"], row["peer"]) for row in rows] == [
        (serving.pid, "upgraded", None), (serving.pid, "upgraded", upgraded["local"])]
    job.tell()
    job.result()
    assert client.json("connections") == []


def test_connections_shows_one_that_has_switched_off(ends):
    client, server = ends
    server.serve(80)
    job = client.host.spawn(hold_connections, server.host.ip(), 80, wrapped=True,
                            env={"INSPACE_MODE": "handshake"})
    job.hear()
    assert "upgraded  handshake  switched off" in client.host.inspace("connections").text


@pytest.mark.root
def test_a_user_sees_only_their_own_handshakes_and_connections(ends):
    client, server = ends
    client.admit_everyone()
    server.serve(80)
    watches = {uid: start_watch(client, "--json", "--count=1", user=uid) for uid in (1234, 1235)}
    everything = start_watch(client, "--json", "--count=2")
    jobs = {}
    for uid in watches:
        jobs[uid] = client.host.spawn(hold_connections, server.host.ip(), 80, wrapped=True,
                                      user=uid)
        jobs[uid].hear()

    assert [event["uid"] for event in events(everything)] == [1234, 1235]
    assert len(client.json("connections")) == 2
    for uid, job in jobs.items():
        assert [event["pid"] for event in events(watches[uid])] == [job.pid]
        assert [row["pid"] for row in client.json("connections", user=uid)] == [job.pid]


@pytest.mark.parametrize("state, status, answer", [
    ("upgraded", 0, "SYN/ACK-U"), ("legacy", 10, "SYN/ACK"), ("blocked", 11, "SYN/ACK"),
    ("unsafe", 12, "SYN/ACK"),
])
def test_probe_tells_each_kind_of_server(ends, state, status, answer):
    client, server = ends
    if state == "blocked":
        server.drop_syn_data()
    if state == "unsafe":
        server.take_syn_data()
    (server.serve if state == "upgraded" else server.host.listen)(80)

    result = client.host.inspace("probe", "--json", server.host.endpoint(80), check=False)
    report = json.loads(result.text)
    assert (result.returncode, report["state"]) == (status, state)
    first = {step["segment"]: step for step in reversed(report["steps"])}
    assert first["SYN-U"]["data_size"] >= 12 and "ACK" not in first
    assert first[answer]["direction"] == "receive" and first[answer]["elapsed_us"] >= 19000
    client.wait_for_entry(state)


def test_probe_draws_the_handshake_and_completes_nothing(ends, family):
    client, server = ends
    listener = server.host.listen(80)
    text = client.host.inspace("probe", server.host.endpoint(80, family), check=False).text
    for part in ("0.000 ms", "- SYN-U, ", "- SYN -", "- SYN/ACK -", "- RST -", ":80 is legacy: "):
        assert part in text
    listener.setblocking(False)
    with pytest.raises(BlockingIOError):
        listener.accept()


def test_probe_spares_a_server_known_to_be_unsafe(ends):
    client, server = ends
    endpoint = server.host.endpoint(80)
    server.host.listen(80)
    client.load([f"{endpoint} unsafe"])
    capture = client.host.capture()
    assert client.host.inspace("probe", endpoint, check=False).returncode == 12
    assert capture.segments() == []
    assert client.host.inspace("probe", "--force", endpoint, check=False).returncode == 10


def test_probe_says_why_it_has_no_verdict(console):
    result = console.host.inspace("probe", "127.0.0.1:80", check=False)
    assert result.returncode == 1 and "refused" in result.error_text
    console.reload("exclude = :80")
    assert "excluded" in console.refusal(1, "probe", "127.0.0.1:80")

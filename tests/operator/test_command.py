"""The inspace command as a whole."""

import os
import pty
import re
import socket
import struct

import pytest

from harness import TIMEOUT, build

VERBS = ["run", "systemd-run", "service", "status", "whitelist", "connections", "watch", "probe",
         "doctor"]


def test_help_lists_each_verb_and_each_verb_has_examples(net):
    host = net.host("host")
    text = host.inspace("--help").text
    for verb in VERBS:
        assert re.search(rf"^  {verb} ", text, re.M)
        assert re.search(rf"Examples?:\n.*inspace {verb}", host.inspace(verb, "--help").text, re.S)


def test_help_and_version_work_as_verbs_too(net):
    host = net.host("host")
    for words, flags in ("help", "--help"), ("help run", "run --help"), ("version", "--version"):
        assert host.inspace(*words.split()).text == host.inspace(*flags.split()).text != ""


def test_no_verb_shows_the_status(console):
    version = re.fullmatch(r"inspace (\d+\.\d+\.\d+)\n", console.host.inspace("--version").text)[1]
    assert f"inspaced {version}, pid {console.host.daemon.pid}" in console.host.inspace().text
    status = console.json()
    assert (status["version"], status["enabled"], status["fallbacks"]) == (version, True, {})


@pytest.mark.parametrize("arguments, cause", [
    ("stats", "'stats' is not a verb; use one of status,"),
    ("status --jsn", "--jsn"),
    ("status now", "unexpected argument 'now'"),
    ("whitelist drop", "'drop' is not an action"),
    ("whitelist add", "add needs HOST:PORT"),
    ("whitelist add 192.0.2.1", "'192.0.2.1' is not HOST:PORT"),
    ("whitelist add 192.0.2.1:70000", "a port from 1 to 65535"),
    ("whitelist add 10.1:80", "'10.1' is not a valid IPv4 or IPv6 address"),
    ("whitelist add 192.0.2.1:80 --state new", "'new' is not a state; use upgraded, legacy,"),
    ("whitelist flush --state legacy", "--state goes with add"),
    ("whitelist flush 192.0.2.1:80", "unexpected argument"),
    ("watch --count 0", "'0' is not a count"),
    ("probe", "probe needs one HOST:PORT"),
    ("\033[2J", "'\\x1b[2J' is not a verb"),
])
def test_bad_usage_exits_2_and_names_the_cause(net, arguments, cause):
    result = net.host("host").inspace(*arguments.split(), check=False)
    assert (result.returncode, result.text) == (2, "")
    assert cause in result.error_text


def test_no_daemon_exits_3_and_says_how_to_start_one(console):
    console.host.daemon.stop()
    for arguments in ([], ["whitelist"], ["watch"], ["probe", "127.0.0.1:80"]):
        assert "systemctl start" in console.refusal(3, *arguments)


@pytest.mark.root
def test_a_user_outside_the_group_exits_4_and_is_told_why(console):
    assert "group inspace" in console.refusal(4, "status", user=1234)


def test_output_that_cannot_be_written_is_an_error(console):
    with open("/dev/full", "wb") as full:
        assert "No space left" in console.refusal(1, "status", stdout=full)


def test_colour_is_for_terminals_only(console):
    def on_terminal(*arguments, **env):
        master, terminal = pty.openpty()
        console.host.run([build.CLI, *arguments], stdout=terminal, env=env)
        os.close(terminal)
        with open(master, "rb", buffering=0) as screen:
            return screen.read(4096)

    assert b"\033[" in on_terminal()
    assert b"\033" not in on_terminal(NO_COLOR="1") + on_terminal("--json")
    assert b"\033" not in console.host.inspace().output


@pytest.mark.parametrize("message", [
    b"x", struct.pack("II", 2, 2), struct.pack("II", 1, 999), struct.pack("II", 1, 5) + b"odd",
    struct.pack("II", 1, 5) + bytes(72000),
], ids=["short", "version", "type", "size", "long"])
def test_a_malformed_request_is_refused_and_the_daemon_goes_on(console, message):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as session:
        session.settimeout(TIMEOUT)
        session.connect(str(console.host.socket_path))
        session.send(struct.pack("HHIQ", 1, 4, 0, 0))
        session.send(message)
        assert b"cannot understand" in session.recv(1024)
        assert session.recv(1024) == b""
    assert console.states() == {}

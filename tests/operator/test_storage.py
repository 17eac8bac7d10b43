"""The whitelist's file, through kills, damage and a full disk."""

import random
import signal
import time
from pathlib import Path

import pytest

from harness import build, wait_until

KEPT_FILE = Path(__file__).with_name("whitelist-version-1")
KEPT_PINS = {
    "192.0.2.1:80": "upgraded", "192.0.2.2:443": "legacy", "2001:db8::3:22": "blocked",
    "2001:db8::4:65535": "unsafe",
}


def lessons(count, port=80):
    return [f"[2001:db8::{n >> 16:x}:{n & 0xffff:x}]:{port} legacy learned" for n in range(count)]


def restart(console, how=signal.SIGKILL):
    console.host.daemon.stop(how)
    return console.host.start_daemon()


def restart_with_file(console, contents):
    console.host.daemon.stop()
    (console.host.state_directory / "whitelist").write_bytes(contents)
    return console.host.start_daemon()


def test_an_edit_is_on_disk_when_the_command_returns(console):
    console.host.inspace("whitelist", "add", "192.0.2.1:80", "192.0.2.2:80")
    restart(console)
    console.host.inspace("whitelist", "remove", "192.0.2.1:80")
    restart(console)
    assert console.states() == {"192.0.2.2:80": "upgraded"}


def tamper_with_syncs(console, how):
    return console.host.start([
        "strace", "-f", "-p", console.host.daemon.pid, "-e", "trace=fdatasync",
        "-e", f"inject=fdatasync:{how}",
    ]).wait_for_output("attached")


def test_a_pin_waits_for_a_slow_disk_and_nothing_else_does(console):
    console.host.listen(80)
    tracer = tamper_with_syncs(console, "delay_enter=600s")
    pinning = console.host.start([build.CLI, "whitelist", "add", "192.0.2.1:80"])
    tracer.wait_for_output("fdatasync(")
    assert console.host.inspace("probe", "127.0.0.1:80", check=False).returncode == 10
    assert pinning.poll() is None
    tracer.stop(signal.SIGKILL)
    pinning.finish()


def test_a_pin_that_cannot_be_synced_is_an_error(console):
    tracer = tamper_with_syncs(console, "error=EIO")
    assert "Input/output error" in console.refusal(1, "whitelist", "add", "192.0.2.1:80")
    tracer.stop()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_what_was_learned_is_saved(console, how):
    console.host.listen(80)
    console.host.inspace("probe", "127.0.0.1:80", check=False)
    if how == signal.SIGKILL:
        file = console.host.state_directory / "whitelist"
        wait_until(lambda: file.exists() and file.read_bytes()[20:24] == b"\0\0\0\1", "a save")
    restart(console, how)
    assert console.states() == {"127.0.0.1:80": "legacy"}


@pytest.mark.parametrize("rounds", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_a_kill_at_any_moment_loses_no_pin_and_damages_nothing(console, rounds):
    host, chance = console.host, random.Random(rounds)
    host.config_path.write_text("whitelist-size = 30000")
    restart(console)
    for round_ in range(1, rounds + 1):
        host.inspace("whitelist", "add", f"192.0.2.1:{round_}")
        busy = host.start([build.CLI, "whitelist", "import", "-"],
                          input="\n".join(lessons(chance.randrange(20000), port=round_)))
        time.sleep(chance.uniform(0, 0.05))
        daemon = restart(console)
        busy.finish(check=False)
        assert console.json("status")["whitelist"]["pinned"] == round_
        assert "damaged" not in daemon.error_text
    pins = [entry["port"] for entry in console.json("whitelist") if entry["pinned"]]
    assert pins == list(range(1, rounds + 1))


def test_version_1_always_opens(console):
    daemon = restart_with_file(console, KEPT_FILE.read_bytes())
    assert console.states() == KEPT_PINS
    entry, = console.json("whitelist", "show", "192.0.2.1:80")
    assert (entry["rtt_us"], entry["hits"]) == (1500, 42)
    assert "whitelist" not in daemon.error_text


@pytest.mark.parametrize("damage, cause, survivors", [
    (lambda file: b"", "does not begin as a whitelist", 0),
    (lambda file: b"something else\n" * 999, "does not begin as a whitelist", 0),
    (lambda file: file[:20] + b"\xff" + file[21:], "header is damaged", 4),
    (lambda file: file[:4096 + 130], "cut short", 2),
    (lambda file: file[:4100] + b"\x01" + file[4101:], "1 of its records failed", 3),
], ids=["empty", "foreign", "header", "truncated", "record"])
def test_a_damaged_file_is_set_aside_and_salvaged(console, damage, cause, survivors):
    directory = console.host.state_directory
    (directory / "whitelist.damaged-1").write_text("from an earlier day")
    damaged = damage(KEPT_FILE.read_bytes())
    daemon = restart_with_file(console, damaged)
    assert cause in daemon.error_text and "set aside as whitelist.damaged-2" in daemon.error_text

    console.host.inspace("whitelist", "add", "192.0.2.9:80")
    assert "damaged" not in restart(console).error_text
    assert len(console.states()) == survivors + 1
    assert (directory / "whitelist.damaged-2").read_bytes() == damaged
    assert (directory / "whitelist.damaged-1").read_text() == "from an earlier day"


def test_a_newer_version_is_kept_whole(console):
    header, checksum = b"inspace-servers\n\0\0\0\2".ljust(60, b"\0"), 0x811C9DC5
    for octet in header:
        checksum = (checksum ^ octet) * 0x01000193 % 2**32
    newer = header + checksum.to_bytes(4, "big") + b"the future"
    assert "format version 2" in restart_with_file(console, newer).error_text
    console.host.inspace("whitelist", "add", "192.0.2.9:80")
    assert (console.host.state_directory / "whitelist.damaged-1").read_bytes() == newer


def test_a_deleted_file_is_written_again(console):
    console.host.inspace("whitelist", "add", "192.0.2.1:80")
    (console.host.state_directory / "whitelist").unlink()
    console.host.inspace("whitelist", "add", "192.0.2.2:80")
    restart(console)
    assert len(console.states()) == 2


@pytest.mark.parametrize("saved_before", [False, True])
def test_a_full_disk_is_a_clear_error_and_is_recovered_from(console, saved_before):
    host = console.host
    host.daemon.stop()
    mount = 'mount -t tmpfs -o size=128k none "$0" && exec "$@"'
    daemon = host.start_daemon(prefix=["unshare", "-m", "sh", "-c", mount, host.state_directory])
    disk = Path(f"/proc/{daemon.pid}/root{host.state_directory}")
    if saved_before:
        console.load(["192.0.2.1:80"])
    with pytest.raises(OSError, match="No space"):
        (disk / "filler").write_bytes(bytes(256 * 1024))

    pins = "\n".join(f"192.0.2.1:{port}" for port in range(1, 501))
    assert "No space left" in console.refusal(1, "whitelist", "import", "-", input=pins)
    assert "No space left" in console.json("status")["whitelist"]["error"]
    assert daemon.error_text.count("No space left") == 1

    (disk / "filler").unlink()
    console.load(["192.0.2.2:80"])
    assert console.json("status")["whitelist"]["error"] is None
    assert "damaged" not in restart_with_file(console, (disk / "whitelist").read_bytes()).error_text
    assert len(console.states()) == 501


def test_two_daemons_never_share_a_file(console, net):
    console.load(["192.0.2.1:80"])
    other = net.host("other")
    other.state_directory = console.host.state_directory
    other.start_daemon()
    result = other.inspace("whitelist", "add", "192.0.2.2:80", check=False)
    assert result.returncode == 1 and "another daemon is using it" in result.error_text
    restart(console)
    assert list(console.states()) == ["192.0.2.1:80"]


@pytest.mark.slow
@pytest.mark.unsanitized
def test_a_million_entries(console):
    console.load(lessons(1000000))
    restart(console)
    assert console.json("status")["whitelist"]["entries"] == 1000000
    exported = console.host.inspace("whitelist", "export").text.splitlines()
    assert len(set(exported)) == 1 + 1000000
    assert exported[-1] == "[2001:db8::f:423f]:80 legacy learned"

"""inspace whitelist, and the whitelist's bounds."""

import os

import pytest

from harness import build, wait_until


def servers(count, rest=""):
    return [f"198.18.{n // 250}.{n % 250 + 1}:80 {rest}" for n in range(count)]


def test_add_show_and_remove(console):
    inspace = console.host.inspace
    inspace("whitelist", "add", "192.0.2.1:80", "[2001:db8::1]:443")
    inspace("whitelist", "add", "--state", "Legacy", "[::ffff:192.0.2.1]:81")
    assert console.states() == {
        "192.0.2.1:80": "upgraded", "192.0.2.1:81": "legacy", "2001:db8::1:443": "upgraded"}

    entry, = console.json("whitelist", "show", "192.0.2.1:81")
    assert (entry["port"], entry["pinned"], entry["expires_in"]) == (81, True, None)
    heading, row, _, _ = inspace("whitelist").text.splitlines()
    assert heading.split() == ["SERVER", "STATE", "AGE", "EXPIRES", "RTT", "HITS"]
    assert row.split()[:2] + row.split()[3:] == ["192.0.2.1:80", "upgraded", "pinned", "-", "0"]

    assert console.json("whitelist", "remove", "192.0.2.1:81") == {"changed": 1}
    for action in ("show", "remove"):
        complaint = console.refusal(1, "whitelist", action, "192.0.2.1:81")
        assert "no entry for 192.0.2.1:81" in complaint


def test_a_name_stands_for_its_addresses(console):
    console.host.inspace("whitelist", "add", "localhost:80")
    assert console.states()["127.0.0.1:80"] == "upgraded"


def test_flush_keeps_pins_unless_told_otherwise(console):
    console.load(["192.0.2.1:80", *servers(3000, "learned")])
    assert console.json("whitelist", "flush") == {"changed": 3000}
    assert console.states() == {"192.0.2.1:80": "upgraded"}
    console.host.inspace("whitelist", "flush", "--all")
    assert console.states() == {}


def test_an_export_imports_to_the_same_whitelist(console):
    inspace = console.host.inspace
    console.load(["[2001:db8::1]:443 unsafe", "192.0.2.1:80 blocked", *servers(2000, "learned")])
    before = inspace("whitelist", "export").text
    inspace("whitelist", "export", "saved")
    inspace("whitelist", "flush", "--all")
    assert console.json("whitelist", "import", "saved") == {"changed": 2002}
    assert inspace("whitelist", "export").text == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_an_import_is_read_as_windows_saves_it(console, encoding):
    text = "# Zürich\r\n\r\n192.0.2.1:80  LEGACY\r\n"
    console.host.inspace("whitelist", "import", "-", input=text.encode(encoding))
    assert console.states() == {"192.0.2.1:80": "legacy"}


@pytest.mark.parametrize("text", [
    "server,state\n192.0.2.1:80,legacy\n[2001:db8::1]:443,\n",
    "Our servers, 2 of them\n,,\nIP Address;Port;Kind\n192.0.2.1;80;Legacy\n2001:db8::1;443\n",
    'Servers\nNotes,Status,"Host:Port"\n"old, slow",legacy,192.0.2.1:80\n,,[2001:db8::1]:443\n',
    "host\taddress\tport\tstate\nwww\t192.0.2.1\t80\tlegacy\nmail\t2001:db8::1\t443\n",
    "ADDRESS:PORT  STATE\n192.0.2.1:80  legacy\n[2001:db8::1]:443\n",
])
def test_an_import_may_have_a_header_row_and_a_title(console, text):
    console.host.inspace("whitelist", "import", "-", input=text)
    entries = {(each["address"], each["port"], each["state"]) for each in console.json("whitelist")}
    assert entries == {("192.0.2.1", 80, "legacy"), ("2001:db8::1", 443, "upgraded")}


@pytest.mark.parametrize("text, cause", [
    ("192.0.2.1\n192.0.2.2:80\n", "input:1: '192.0.2.1' is not HOST:PORT"),
    ("server,state\n192.0.2.1:80,old\n192.0.2.2:80\n", "input:2: 'old' is not a state"),
    ("address,port\n192.0.2.1,80\n,81\n", "input:3: "),
])
def test_a_bad_entry_does_not_pass_for_a_title(console, text, cause):
    assert cause in console.refusal(1, "whitelist", "import", "-", input=text)
    assert console.states() == {}


def test_one_bad_line_imports_nothing(console):
    (console.host.directory / "list").write_text("\n".join([*servers(2000), "192.0.2.1:80 old"]))
    assert "list:2001: 'old' is not a state" in console.refusal(1, "whitelist", "import", "list")
    assert "none: No such file" in console.refusal(1, "whitelist", "import", "none")
    assert console.states() == {}


def test_an_imported_lesson_does_not_undo_a_pin(console):
    console.load(["192.0.2.1:80 unsafe"])
    console.load(["192.0.2.1:80 upgraded learned"])
    assert console.states() == {"192.0.2.1:80": "unsafe"}


def test_eviction_spares_pins_and_what_expires_last(console):
    console.reload("whitelist-size = 20")
    console.load(["192.0.2.1:80", "192.0.2.2:80 unsafe learned"])
    console.load(servers(500, "legacy learned"))
    states = console.states()
    assert len(states) == 20
    assert (states["192.0.2.1:80"], states["192.0.2.2:80"]) == ("upgraded", "unsafe")
    assert console.json("status")["whitelist"]["evictions"] == 482


@pytest.mark.parametrize("count", [10, 2000])
def test_pins_that_do_not_all_fit_change_nothing(console, count):
    console.reload("whitelist-size = 10")
    console.load(["192.0.2.1:80"])
    complaint = console.refusal(1, "whitelist", "import", "-", input="\n".join(servers(count)))
    assert "whitelist-size" in complaint
    assert list(console.states()) == ["192.0.2.1:80"]


def test_a_smaller_limit_evicts_all_but_pins(console):
    console.load(["192.0.2.1:80", "192.0.2.2:80", *servers(3000, "learned")])
    console.reload("whitelist-size = 1")
    wait_until(lambda: list(console.states()) == ["192.0.2.1:80", "192.0.2.2:80"])


@pytest.mark.root
def test_other_users_may_read_but_not_edit(console):
    console.admit_everyone()
    console.load(["192.0.2.1:80"])
    for edit in ("add 192.0.2.2:80", "remove 192.0.2.1:80", "flush --all", "import -"):
        complaint = console.refusal(4, "whitelist", *edit.split(), input="192.0.2.3:80", user=1234)
        assert "only root and the daemon's user" in complaint
    assert [entry["address"] for entry in console.json("whitelist", user=1234)] == ["192.0.2.1"]
    for path in (f"{console.host.socket_path}.hints", console.host.state_directory / "whitelist"):
        assert os.stat(path).st_mode & 0o027 == 0


@pytest.mark.root
def test_the_daemons_own_user_may_edit(net):
    host = net.host("host")
    host.state_directory.mkdir()
    for path in (host.directory, host.state_directory):
        os.chown(path, 1234, 1234)
    capabilities = "+net_raw,+net_admin"
    host.start([
        "setpriv", "--reuid=1234", "--regid=1234", "--clear-groups", f"--inh-caps={capabilities}",
        f"--ambient-caps={capabilities}", net.share(build.DAEMON), "--socket", host.socket_path,
        "--state-dir", host.state_directory, "--config", host.config_path,
    ]).wait_until(host.socket_path.exists, "the daemon's socket")
    assert "pinned 192.0.2.1:80" in host.inspace("whitelist", "add", "192.0.2.1:80", user=1234).text

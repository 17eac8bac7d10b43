"""inspaced.conf. tests/unit/operator/config.c covers its syntax."""

import re

from harness import build, wait_until


def test_a_bad_file_stops_the_daemon_from_starting(net):
    host = net.host("host")
    daemon = host.start_daemon(config="\nenabled = perhaps\n", wait=False).finish(check=False)
    assert daemon.returncode == 1
    assert f"{host.config_path}:2: 'perhaps' is not valid for enabled" in daemon.error_text
    assert not host.socket_path.exists()


def test_check_judges_a_file_and_shows_its_exclusions_as_parsed(net):
    host = net.host("host")

    def check(text):
        host.config_path.write_text(text)
        return host.run([build.DAEMON, "--check", "--config", host.config_path], check=False)

    good = check("exclude = 10.0.0.0/8:25 2001:DB8::/32, :443")
    assert (good.returncode, good.error_text) == (0, "")
    assert good.text.endswith("excludes 10.0.0.0/8:25, [2001:db8::]/32, :443\n")
    doubtful = check("exclude = ::1:8080")
    assert doubtful.returncode == 0 and "write [::1]:8080 for a port" in doubtful.error_text
    bad = check("\nenabeld = no")
    assert bad.returncode == 1 and ":2: 'enabeld' is not a setting" in bad.error_text


def test_a_bad_reload_changes_nothing(console):
    assert "reloaded" in console.reload("WHITELIST-SIZE = 7\r\n".encode("utf-16"))
    complaint = console.reload("whitelist-size = 9\nenabled = no\nexclude = nowhere\n")
    assert f"{console.host.config_path}:3: 'nowhere' is not valid for exclude" in complaint
    status = console.json("status")
    assert (status["whitelist"]["capacity"], status["enabled"]) == (7, True)


def test_the_example_and_the_manual_give_every_setting(console):
    example = (build.SOURCE / "daemon/inspaced.conf").read_text()
    manual = (build.SOURCE / "docs/operating.md").read_text()
    keys = re.search(r"use one of (.*)\. ", console.reload("key = 1"))[1].split(", ")
    assert sorted(re.findall(r"^#(\S+) =", example, re.M)) == sorted(keys)
    assert [key for key in keys if f"| `{key}` |" not in manual] == []
    assert "reloaded" in console.reload(re.sub(r"^#(?=\S)", "", example, flags=re.M))


def test_a_new_expiry_time_applies_to_old_entries(console):
    console.load(["192.0.2.1:80 legacy learned", "192.0.2.2:80 legacy", "192.0.2.3:80 learned"])
    console.reload("expire-legacy = 1s")
    wait_until(lambda: list(console.states()) == ["192.0.2.2:80", "192.0.2.3:80"])


def test_the_switch_and_exclusions_govern_connects(ends):
    client, server = ends
    address = server.host.ip()
    server.serve(80)
    for text, outcome in [
        ("enabled = no", "host-off"),
        (f"exclude = {address}/24", "excluded"),
        ("exclude = :80", "excluded"),
        (f"exclude = :81, {address}:82", "upgraded"),
    ]:
        client.reload(text)
        assert client.connect(address, 80) == outcome
    assert client.json("status")["fallbacks"] == {"host-off": 1, "excluded": 2}


def test_the_switch_and_exclusions_govern_listeners(ends):
    client, server = ends
    server.reload("exclude = :81")
    server.serve(80)
    server.serve(81)
    assert client.connect(server.host.ip(), 80) == "upgraded"
    assert client.connect(server.host.ip(), 81) == "legacy"
    server.reload("enabled = no")
    assert client.connect(server.host.ip(), 80) != "upgraded"

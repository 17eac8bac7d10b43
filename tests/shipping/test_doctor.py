"""inspace doctor, on hosts that are well and hosts that are not."""

import json
import shutil

import pytest

from harness import build, wait_until


def examine(host, program=build.CLI, prefix=(), **how):
    result = host.run([*prefix, program, "doctor", "--json"], check=False, **how)
    findings = {finding["check"]: finding for finding in json.loads(result.text)}
    failed = {name for name, finding in findings.items() if finding["result"] == "failed"}
    assert result.returncode == (1 if failed else 0)
    assert all(bool(each["remedy"]) == (each["result"] != "ok") for each in findings.values())
    return findings, failed


def test_a_host_with_a_daemon_is_well(net):
    host = net.host("host", daemon=True)
    findings, failed = examine(host)
    assert list(findings) == ["kernel", "capabilities", "daemon", "self-test", "configuration",
                              "group", "library", "settings", "connection", "host-key", "peers",
                              "encryption"]
    assert not failed and findings["capabilities"]["result"] == "ok"
    assert f"answers on {host.socket_path}" in host.inspace("doctor").text


def test_the_remedy_for_a_missing_daemon_works(net):
    host = net.host("host", daemon=False)
    findings, failed = examine(host)
    assert failed == {"daemon"}
    host.start(["sh", "-c", f"exec {findings['daemon']['remedy']} --state-dir state"])
    wait_until(host.socket_path.exists, "the daemon")
    assert not examine(host)[1]


def test_a_daemon_that_is_switched_off_fails(net):
    host = net.host("host", daemon=False)
    host.start_daemon(config="enabled = no\n")
    findings, failed = examine(host)
    assert failed == {"daemon"} and "enabled = yes" in findings["daemon"]["remedy"]


def test_missing_capabilities_are_named(net):
    host = net.host("host", daemon=False)
    findings, _ = examine(host, prefix=["setpriv", "--bounding-set=-net_admin"])
    assert findings["capabilities"]["result"] == "warning"
    assert "CAP_NET_ADMIN" in findings["capabilities"]["detail"]


def test_a_missing_library_and_a_malformed_variable_fail(net):
    host = net.host("host", daemon=True)
    findings, failed = examine(host, shutil.copy(build.CLI, host.directory),
                               env={"INSPACE_PREFER": "speed"})
    assert failed == {"library", "settings"}
    assert "latency, space" in findings["settings"]["remedy"]


def test_it_makes_a_real_upgraded_connection_and_leaves_no_entry(net):
    host = net.host("host", daemon=True)
    capture = host.capture("lo")
    findings, _ = examine(host, env={"INSPACE_EXCEPT": "127.0.0.0/8"})
    assert findings["connection"]["result"] == findings["self-test"]["result"] == "ok"
    assert capture.wait(kind="SYN/ACK-U")
    assert json.loads(host.inspace("whitelist", "--json").text) == []


@pytest.mark.parametrize("rule, cause", [
    ("tcp flags & (syn | ack) == syn reject with tcp reset", "failed at connect"),
    ("tcp flags & (syn | psh) == psh reject with tcp reset", "failed at client-data"),
])
def test_it_names_the_step_at_which_that_connection_fails(net, rule, cause):
    host = net.host("host", daemon=True)
    host.nft(f"""table inet wall {{ chain in {{
        type filter hook prerouting priority 0; ip daddr 127.73.83.1 {rule}; }}; }}""")
    findings, failed = examine(host)
    assert failed == {"connection"} and cause in findings["connection"]["detail"]


def test_a_library_that_does_not_load_fails(net):
    host = net.host("host", daemon=True)
    (host.directory / "libinspace.so").write_text("damaged")
    findings, failed = examine(host, shutil.copy(build.CLI, host.directory))
    assert failed == {"connection"} and "failed at load" in findings["connection"]["detail"]


def test_it_reports_the_daemons_own_check(net):
    host = net.host("host", daemon=False)
    host.configure("link set lo down")
    host.start_daemon()
    findings, failed = examine(host)
    assert "self-test" in failed and "failed at loopback" in findings["self-test"]["detail"]


def test_a_daemon_in_another_namespace_fails(net):
    host, container = net.host("host", daemon=True), net.host("container", daemon=False)
    findings, failed = examine(container, env={"INSPACE_SOCKET": host.socket_path})
    assert failed == {"daemon", "connection"}
    assert "another network namespace" in findings["daemon"]["detail"]
    assert "other-namespace" in findings["connection"]["detail"]


def test_a_typo_in_the_daemons_file_fails_before_any_reload(net):
    host = net.host("host", daemon=True)
    host.config_path.write_text("exlude = :25\n")
    findings, failed = examine(host)
    assert failed == {"configuration"} and ":1: 'exlude'" in findings["configuration"]["detail"]


def test_a_relative_path_to_that_file_is_the_daemons(net):
    host = net.host("host", daemon=False)
    config = host.directory / "my.conf"
    config.touch()
    host.start_daemon("--config", config.name)
    config.write_text("exlude = :25\n")
    assert examine(host, prefix=["env", "--chdir=/"])[1] == {"configuration"}


def test_a_caller_that_ignores_sigchld_is_well(net):
    assert not examine(net.host("host", daemon=True), prefix=["env", "--ignore-signal=CHLD"])[1]


@pytest.mark.parametrize("name, value, question", [
    ("INSPACE_OPTION", "200:00", "did you mean INSPACE_OPTIONS?"),
    ("inspace_log", "x", "did you mean INSPACE_LOG?"),
    ("INNERSPACE_MODE", "on", "did you mean INSPACE_MODE?"),
    ("INSPACE_EXCEPT", ":25, ::1:8080", "write [::1]:8080 for a port"),
])
def test_near_misses_are_questioned_here_and_by_run(net, name, value, question):
    host = net.host("host", daemon=True)
    findings, failed = examine(host, env={name: value})
    assert not failed and question in findings["settings"]["detail"]
    assert question in host.inspace("run", "true", env={name: value}).error_text


def test_it_makes_a_real_encrypted_connection(net):
    host = net.host("host", daemon=True)
    capture = host.capture("lo")
    findings, _ = examine(host)
    assert findings["host-key"]["detail"] == host.inspace("key").text.strip()
    assert findings["encryption"]["result"] == "ok"
    plain, encrypted = (capture.stream(syn) for syn in capture.segments(kind="SYN/ACK-U"))
    assert b"the server's answer" in plain and encrypted and b"answer" not in encrypted


def test_a_missing_cipher_fails(net):
    host = net.host("host", daemon=True)
    shutil.copy(build.LIBRARY, host.directory)
    findings, failed = examine(host, shutil.copy(build.CLI, host.directory))
    assert failed == {"encryption"} and "inspace-cipher.so" in findings["encryption"]["remedy"]


def test_a_damaged_host_key_fails(net):
    host = net.host("host", daemon=True)
    host.daemon.stop()
    (host.state_directory / "host-key").write_text("damaged\n")
    host.start_daemon()
    findings, failed = examine(host)
    assert failed == {"host-key"} and "host-key is damaged" in findings["host-key"]["detail"]


def test_a_malformed_peer_list_fails(net):
    host = net.host("host", daemon=True)
    (host.state_directory / "peers").write_text("version 1\ndb no-key\n")
    findings, failed = examine(host)
    assert failed == {"peers"} and "peers:2:" in findings["peers"]["detail"]


@pytest.mark.parametrize("env, check, result, detail", [
    ({"INSPACE_PEERS": "root@DB, localhost"}, "peers", "ok", "has 1, with 1 key"),
    ({"INSPACE_PEERS": "db, bd"}, "peers", "failed", "names 'bd'"),
    ({"INSPACE_PEERS": "db,"}, "settings", "failed", "INSPACE_PEERS"),
    ({"INSPACE_ENCRYPT": "strong"}, "settings", "failed", "INSPACE_ENCRYPT"),
    ({"INSPACE_ENCRYPT": "require", "INSPACE_MODE": "off"}, "settings", "failed", "are refused"),
])
def test_the_variables_of_encryption_are_held_against_the_list(net, env, check, result, detail):
    host, db = net.pair()
    host.inspace("peers", "add", "db", db.inspace("key").text.strip())
    findings, failed = examine(host, env=env)
    assert failed <= {check} and findings[check]["result"] == result
    assert detail in findings[check]["detail"]


def test_trusting_nobody_is_questioned(net):
    findings, failed = examine(net.host("host", daemon=True), env={"INSPACE_ENCRYPT": "trusted"})
    assert not failed and findings["peers"]["result"] == "warning"

"""inspace doctor, on hosts that are well and hosts that are not."""

import json
import shutil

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
    assert list(findings) == ["kernel", "capabilities", "daemon", "group", "library", "settings"]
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

"""inspace run: the environment that it builds, its warnings, and its private daemon."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import assert_upgraded, build, wait_until

NOBODY = 65534


def environment_of(host, *flags, program=build.CLI, **how):
    output = host.run([program, "run", *flags, "--", "env", "-0"], **how).text
    return dict(entry.split("=", 1) for entry in output.split("\0") if entry)


def copy_build(directory):
    """The built programs, where any user can run them. Returns the command."""
    for path in build.CLI, build.LIBRARY, build.BUILD / "daemon/inspaced":
        (directory / path.parent.name).mkdir(parents=True)
        shutil.copy(path, directory / path.parent.name)
    return directory / "cli/inspace"


def compile_program(path, *flags, source="int main(void) { return 0; }"):
    subprocess.run(["cc", "-xc", "-", "-o", path, *flags], input=source, text=True, check=True)
    return path


@pytest.fixture
def host(net):
    return net.host("host", daemon=True)


@pytest.fixture
def scratch():
    """A directory whose path is short enough for a private daemon's socket."""
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        os.chmod(name, 0o755)
        yield Path(name)


def test_each_variable_has_a_flag(host):
    variables = environment_of(
        host, "--mode=auto", "--handshake=explicit", "--prefer=space", "--layout=tail",
        "--options=254.1a2b:c0ffee", "--only=10.0.0.0/8", "--only=:80", "--except=:443",
        "--require", "--log=my log", "--socket=inspaced.sock",
        env={"INSPACE_MODE": "off", "INSPACE_SOCKET": None})
    assert {name: value for name, value in variables.items() if "INSPACE_" in name} == {
        "INSPACE_MODE": "auto", "INSPACE_HANDSHAKE": "explicit", "INSPACE_PREFER": "space",
        "INSPACE_LAYOUT": "tail", "INSPACE_OPTIONS": "254.1a2b:c0ffee",
        "INSPACE_ONLY": "10.0.0.0/8,:80", "INSPACE_EXCEPT": ":443", "INSPACE_REQUIRE": "1",
        "INSPACE_LOG": f"{host.directory}/my log", "INSPACE_SOCKET": str(host.socket_path),
    }


@pytest.mark.parametrize("flag, value, valid", [
    ("--mode", "fast", "handshake"), ("--options", "254:xyz", "KIND"), ("--only", "10/99", "NET"),
])
def test_a_malformed_flag_runs_nothing(host, flag, value, valid):
    result = host.inspace("run", flag, value, "echo", "ran", check=False)
    assert (result.returncode, result.text) == (2, "")
    assert f"{flag} '{value}'" in result.error_text and valid in result.error_text


def test_an_existing_preload_is_kept_and_the_library_added_once(host):
    nested = environment_of(host, "--", build.CLI, "run", env={"LD_PRELOAD": "libm.so.6"})
    assert nested["LD_PRELOAD"] == f"libm.so.6:{build.LIBRARY}"


@pytest.mark.parametrize("name", ["moved", "with space"])
def test_the_library_is_found_relative_to_the_command(host, name):
    link = host.directory / "link"
    link.symlink_to(copy_build(host.directory / name))
    maps = host.run([link, "run", "cat", "/proc/self/maps"])
    assert f"{host.directory / name}/preload/libinspace.so" in maps.text
    assert maps.error_text == ""


def test_a_missing_library_is_an_error(host):
    result = host.run([shutil.copy(build.CLI, host.directory), "run", "echo", "ran"], check=False)
    assert (result.returncode, result.text) == (1, "")
    assert "cannot find libinspace.so" in result.error_text


@pytest.mark.parametrize("separator", [[], ["--"]])
def test_the_command_gets_its_arguments_untouched(host, separator):
    words = [b"--", b"--help", b"--mode", b"", b"a b", b"\xff$HOME", b"--"]
    result = host.inspace("run", *separator, "printf", "%s\\0", *map(os.fsdecode, words))
    assert result.output.split(b"\0")[:-1] == words


@pytest.mark.parametrize("command, status", [
    (["sh", "-c", "exit 7"], 7), (["sh", "-c", "kill $$"], -signal.SIGTERM),
    (["no-such-program"], 127), (["/etc/passwd"], 126), ([], 2),
])
def test_the_exit_status_is_the_commands(host, command, status):
    assert host.inspace("run", "--", *command, check=False).returncode == status


@pytest.mark.parametrize("flags", [["-static"], ["-static-pie"]])
def test_a_static_program_gets_a_warning_and_runs(host, flags):
    program = compile_program(host.directory / "static", *flags)
    assert f"{program} is statically linked" in host.inspace("run", program).error_text

    script = host.directory / "script"
    script.write_text(f"#!{program}\n")
    script.chmod(0o755)
    assert f"its interpreter {program} is static" in host.inspace("run", script).error_text


def test_a_go_program_gets_a_warning(host):
    assert "is a Go program" in host.inspace("run", "shfmt", "--version").error_text


@pytest.mark.root
@pytest.mark.parametrize("change, warning", [
    (["chmod", "u+s"], "runs setuid"), (["chmod", "g+s"], "runs setgid"),
    (["setcap", "cap_net_bind_service=p"], "has file capabilities"),
])
def test_the_warning_about_privileges_agrees_with_the_loader(host, change, warning):
    command = copy_build(host.directory / "copy")
    program = compile_program(host.directory / "secure", source="""
        #include <sys/auxv.h>
        int main(void) { return getauxval(AT_SECURE); }""")
    subprocess.run([*change, program], check=True)

    as_nobody = host.run([command, "run", program], user=NOBODY, check=False)
    assert as_nobody.returncode == 1 and f"{program} {warning}" in as_nobody.error_text
    assert host.run([command, "run", program]).error_text == ""


@pytest.mark.root
def test_a_user_is_told_how_to_get_a_daemon(net):
    host = net.host("host", daemon=False)
    result = host.run([copy_build(host.directory / "copy"), "run", "echo", "ran"], user=NOBODY)
    assert result.text == "ran\n"
    assert "no daemon" in result.error_text and "To start one: sudo" in result.error_text


def test_private_daemons_upgrade_a_connection_and_then_go(net, scratch):
    client, server = net.pair(daemons=False)
    private = {"TMPDIR": scratch}
    listener = server.start([build.CLI, "run", "socat", "TCP-LISTEN:80", "SYSTEM:echo hello"],
                            env=private).wait_listening(80)
    fetch = client.inspace("run", "socat", "-u", f"TCP:{server.endpoint(80)}", "-", env=private)
    assert (fetch.text, fetch.error_text) == ("hello\n", "")
    assert_upgraded(client, server, count=1)
    listener.finish()
    wait_until(lambda: not any(scratch.iterdir()), "the private daemons to go")


def test_a_private_daemon_serves_what_the_command_leaves_running(net, scratch):
    client, server = net.pair(daemons=False)
    client.start_daemon()
    os.mkfifo(server.directory / "go")
    server.inspace("run", "sh", "-c", "(cat go; socat TCP-LISTEN:80 'SYSTEM:echo late') &",
                   env={"TMPDIR": scratch})
    (server.directory / "go").write_text("")
    server.wait_listening(80)
    assert client.inspace("run", "socat", "-u", f"TCP:{server.endpoint(80)}", "-").text == "late\n"
    assert_upgraded(client, server, count=1)
    wait_until(lambda: not any(scratch.iterdir()), "the private daemon to go")


def test_a_private_daemon_is_unseen_and_goes_when_the_command_is_killed(net, scratch):
    host = net.host("host", daemon=False)
    command = host.start([build.CLI, "run", "sh", "-c", "echo ready; exec sleep 60"],
                         env={"TMPDIR": scratch})
    command.wait_for_output("ready")
    assert len(list(scratch.glob("*/inspaced.sock"))) == 1
    assert Path(f"/proc/{command.pid}/task/{command.pid}/children").read_text() == ""
    command.kill()
    wait_until(lambda: not any(scratch.iterdir()), "the private daemon to go")


def test_a_private_daemon_that_fails_says_why(net, scratch):
    host = net.host("host", daemon=False)
    command = copy_build(host.directory / "copy")
    (host.directory / "copy/daemon/inspaced").write_text("#!/bin/sh\necho out of luck >&2\n")
    result = host.run([command, "run", "echo", "ran"], env={"TMPDIR": scratch})
    assert result.text == "ran\n"
    assert "cannot start a private daemon: out of luck" in result.error_text
    assert not any(scratch.iterdir())

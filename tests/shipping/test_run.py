"""inspace run: the environment that it builds, its warnings, and its private daemon."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from harness import assert_upgraded, build, wait_until

NOBODY = 65534
ECHO = """
    #include <arpa/inet.h>
    #include <unistd.h>
    int main(void) {
        struct sockaddr_in at = {AF_INET, htons(80), {htonl(INADDR_LOOPBACK)}};
        int listener = socket(AF_INET, SOCK_STREAM, 0), client = socket(AF_INET, SOCK_STREAM, 0);
        char text[5];
        return bind(listener, (void *)&at, sizeof at) || listen(listener, 1) ||
               connect(client, (void *)&at, sizeof at) || write(client, "hello", 5) != 5 ||
               read(accept(listener, 0, 0), text, 5) != 5 || write(1, text, 5) != 5;
    }"""


def environment_of(host, *flags, program=build.CLI, **how):
    output = host.run([program, "run", *flags, "--", "env", "-0"], **how).text
    return dict(entry.split("=", 1) for entry in output.split("\0") if entry)


def copy_build(directory):
    """The built programs, where any user can run them. Returns the command."""
    for path in build.CLI, build.LIBRARY, build.BUILD / "daemon/inspaced":
        (directory / path.parent.name).mkdir(parents=True)
        shutil.copy(path, directory / path.parent.name)
    return directory / "cli/inspace"


def compile_program(path, *flags, source="int main(void) { return 0; }", compiler="cc"):
    subprocess.run([compiler, "-xc", "-", "-o", path, *flags], input=source, text=True, check=True)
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
        "--encrypt=trusted", "--peers=db1", "--peers=backup@db2", "--verify-end",
        env={"INSPACE_MODE": "off", "INSPACE_SOCKET": None})
    assert {name: value for name, value in variables.items() if "INSPACE_" in name} == {
        "INSPACE_MODE": "auto", "INSPACE_HANDSHAKE": "explicit", "INSPACE_PREFER": "space",
        "INSPACE_LAYOUT": "tail", "INSPACE_OPTIONS": "254.1a2b:c0ffee",
        "INSPACE_ONLY": "10.0.0.0/8,:80", "INSPACE_EXCEPT": ":443", "INSPACE_REQUIRE": "1",
        "INSPACE_LOG": f"{host.directory}/my log", "INSPACE_SOCKET": str(host.socket_path),
        "INSPACE_ENCRYPT": "trusted", "INSPACE_PEERS": "db1,backup@db2", "INSPACE_VERIFY_END": "1",
    }


@pytest.mark.parametrize("flag, value, valid", [
    ("--mode", "fast", "handshake"), ("--options", "254:xyz", "KIND"), ("--only", "10/99", "NET"),
    ("--encrypt", "requir", "trusted"), ("--peers", "a b", "NAME"), ("--peers", "", "NAME"),
])
def test_a_malformed_flag_runs_nothing(host, flag, value, valid):
    result = host.inspace("run", flag, value, "echo", "ran", check=False)
    assert (result.returncode, result.text) == (2, "")
    assert f"{flag} '{value}'" in result.error_text and valid in result.error_text


def test_an_existing_preload_is_kept_and_the_library_added_once(host):
    nested = environment_of(host, "--", build.CLI, "run", env={"LD_PRELOAD": "libm.so.6"})
    assert nested["LD_PRELOAD"] == f"libm.so.6:{build.LIBRARY}"


def test_the_library_follows_other_wrappers_and_replaces_another_copy(host):
    variables = environment_of(host, env={"LD_PRELOAD": "/gone/libinspace.so libm.so.6"})
    assert variables["LD_PRELOAD"] == f"libm.so.6:{build.LIBRARY}"


@pytest.mark.parametrize("parent", [[], ["sh", "-c", '"$@"; exit', "sh"]], ids=["itself", "child"])
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_program_under_addresssanitizer_is_upgraded(host, compiler, parent):
    program = compile_program(host.directory / "sanitized", "-fsanitize=address", source=ECHO,
                              compiler=compiler)
    result = host.inspace("run", "--require", *parent, program,
                          env={"ASAN_OPTIONS": "exitcode=9"})
    assert (result.text, result.error_text) == ("hello", "")
    assert [host.log.events(end)[0]["outcome"] for end in ("connect", "accept")] == ["upgraded"] * 2


@pytest.mark.parametrize("name", ["moved", "with space"])
def test_the_library_is_found_relative_to_the_command(host, name):
    link = host.directory / "link"
    link.symlink_to(copy_build(host.directory / name))
    maps = host.run([link, "run", "cat", "/proc/self/maps"])
    assert f"{host.directory / name}/preload/libinspace.so" in maps.text
    assert maps.error_text == ""


def test_an_ignored_sigchld_is_passed_on_and_troubles_nothing(host):
    ignoring, show = ["env", "--ignore-signal=CHLD"], ["grep", "SigIgn", "/proc/self/status"]
    result = host.run([*ignoring, build.CLI, "run", *show])
    assert (result.text, result.error_text) == (host.run([*ignoring, *show]).text, "")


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


@pytest.mark.parametrize("flags, env", [
    (["--require"], {}), ([], {"INSPACE_REQUIRE": "true"}), ([], {"INSPACE_REQUIRE": "ture"}),
    (["--encrypt=require", "--force"], {}), (["--peers=db", "--mode=off"], {}),
])
def test_a_program_that_cannot_meet_a_requirement_is_not_run(host, flags, env):
    program = compile_program(host.directory / "static", "-static",
                              source='int puts(const char *); int main(void) { puts("ran"); }')
    result = host.inspace("run", *flags, program, env=env, check=False)
    assert (result.returncode, result.text) == (126, "")
    assert f"refused: {program} is statically linked" in result.error_text


def test_a_refused_connect_is_explained_once_without_a_log(host):
    host.listen(80)
    host.listen(81)
    result = host.inspace("run", "--require", "bash", "-c", """
        for port in 80 81 82; do : >/dev/tcp/127.0.0.1/$port; done; true""",
                          env={"INSPACE_LOG": None})
    assert [line for line in result.error_text.splitlines() if line.startswith("inspace")] == [
        "inspace: refused a connection with 127.0.0.1:80: "
        "the server answered the SYN-U as an ordinary SYN (legacy)"]


@pytest.mark.parametrize("name", ["stdout", "-"])
def test_the_log_can_go_to_standard_output(host, name):
    host.listen(80)
    result = host.inspace("run", "--log", name, "nc", "-z", "127.0.0.1", "80")
    assert json.loads(result.text)["reason"] == "legacy"
    assert not (host.directory / name).exists()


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


def test_a_private_daemon_serves_a_listener_that_has_lost_every_mark(net, scratch):
    client, server = net.pair(daemons=False)
    client.start_daemon()
    server.inspace("run", "prlimit", "--locks=unlimited", "perl", "-MIO::Socket", "-e", """
        $0 = "x";
        my $listener = IO::Socket::INET->new(Listen => 1, LocalPort => 80);
        exit if fork;
        close STDOUT; close STDERR; alarm 60;
        print {$listener->accept} "late";""", env={"TMPDIR": scratch})
    time.sleep(1.5)  # for the daemon's keeper to look
    assert client.inspace("run", "socat", "-u", f"TCP:{server.endpoint(80)}", "-").text == "late"
    assert_upgraded(client, server, count=1)
    wait_until(lambda: not any(scratch.iterdir()), "the private daemon to go")


def test_a_private_daemon_serves_a_process_that_has_set_its_title(net, scratch):
    client, server = net.pair(daemons=False)
    server.start_daemon()
    server.start(["socat", "TCP-LISTEN:80", "SYSTEM:echo late"], wrapped=True).wait_listening(80)

    # The title goes over the environment. Each generation leaves the next one behind.
    client.inspace("run", "perl", "-MIO::Socket", "-e", f"""
        $0 = "x";
        for (1 .. 200) {{ exit if fork }}
        select undef, undef, undef, 0.3;
        open my $out, ">", "heard";
        print $out IO::Socket::INET->new("{server.endpoint(80)}")->getline""",
                   env={"TMPDIR": scratch})
    wait_until(lambda: not any(scratch.iterdir()), "the private daemon to go")
    assert_upgraded(client, server, count=1)
    assert (client.directory / "heard").read_text() == "late\n"


def test_a_container_with_two_capabilities_gets_a_daemon_of_its_own(net, scratch):
    container, server = net.pair(daemons=False)
    server.start_daemon()
    server.start(["socat", "TCP-LISTEN:80,fork", "SYSTEM:echo hello"],
                 wrapped=True).wait_listening(80)

    def inside(capabilities, *command):
        return container.run(
            ["unshare", "--pid", "--fork", "--mount-proc", "setpriv",
             f"--bounding-set=-all,{capabilities}", build.CLI, "run", *command],
            env={"INSPACE_SOCKET": server.socket_path, "TMPDIR": scratch})

    fetch = ["socat", "-u", f"TCP:{server.endpoint(80)}", "-"]
    result = inside("+net_raw,+net_admin", *fetch)
    assert (result.text, result.error_text) == ("hello\n", "")
    assert_upgraded(container, server, count=1)
    inside("+net_raw,+net_admin", build.CLI, "doctor")

    warning = inside("+net_raw", *fetch).error_text
    assert "serves another network namespace" in warning and "CAP_NET_ADMIN" in warning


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
    wait_until(lambda: not any(scratch.iterdir()), "its directory to go")


def test_a_private_daemon_keeps_its_identity_and_its_peers(net, scratch):
    host = net.host("host", daemon=False)

    def privately(keys, *words):
        return host.inspace("run", "--key-dir", keys, build.CLI, *words,
                            env={"TMPDIR": scratch}).text.strip()

    mine, other = privately("mine", "key"), privately("other", "key")
    privately("mine", "peers", "add", "friend", other)
    assert privately("mine", "key") == mine != other
    assert other in privately("mine", "peers")
    wait_until(lambda: not any(scratch.iterdir()), "the private daemons to go")


@pytest.mark.root
def test_a_private_daemon_keeps_its_key_at_home_or_says_that_it_cannot(net, scratch):
    host = net.host("host", daemon=False)
    hide_the_hosts_keys = '[ ! -e /var/lib/inspace ] || mount -t tmpfs none /var/lib && exec "$@"'

    def key(**env):
        return host.run(["unshare", "--mount", "sh", "-c", hide_the_hosts_keys, "sh", build.CLI,
                         "run", "--encrypt=require", build.CLI, "key"],
                        env={"TMPDIR": scratch} | env)

    assert key().text == key().text != key(XDG_STATE_HOME=host.directory / "xdg").text
    assert (host.directory / ".local/state/inspace/host-key").exists()
    assert (host.directory / "xdg/inspace/host-key").exists()
    assert "nowhere to keep a host key" in key(HOME="/dev/null").error_text
    wait_until(lambda: not any(scratch.iterdir()), "the private daemons to go")

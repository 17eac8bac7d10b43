"""Starting, stopping, systemd's protocols and privileges."""

import os
import signal
import socket
import stat
from pathlib import Path

import pytest
from control import caller
from harness import TIMEOUT, build

CAP_DAC_OVERRIDE, CAP_NET_BIND_SERVICE, CAP_NET_ADMIN, CAP_NET_RAW = 1, 10, 12, 13
SERVING = 1 << CAP_NET_BIND_SERVICE | 1 << CAP_NET_ADMIN | 1 << CAP_NET_RAW
USER = 54321


def assert_serves(host):
    caller.connect(host, "127.0.0.1", 9).expect("failed refused ECONNREFUSED")


def process_status(task):
    lines = (task / "status").read_text().splitlines()
    return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


def test_help_and_version(net):
    host = net.host("host")

    assert "--state-dir" in host.run([build.DAEMON, "--help"]).text
    assert host.run([build.DAEMON, "--version"]).text.startswith("inspaced 0.")


@pytest.mark.parametrize("argument, cause", [
    ("--sockets", "--sockets"), ("--socket", "--socket"), ("start", '"start"'),
    ("--socket=", "empty"),
])
def test_bad_argument_is_named(net, argument, cause):
    result = net.host("host").run([build.DAEMON, argument], check=False)

    assert result.returncode == 2
    assert cause in result.error_text and "--help" in result.error_text


def test_socket_works_as_soon_as_it_exists(net):
    host = net.host("host")
    daemon = host.start_daemon(wait=False)
    daemon.wait_until(host.socket_path.exists, "the socket")

    assert_serves(host)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_stopping_declines_calls_and_removes_the_socket(net, number):
    client, server = net.pair()
    peer = server.raw_peer()
    call = caller.connect(client, server.ip(), 80)
    peer.expect("SYN")
    client.daemon.stop(number)

    call.expect("declined no-daemon")
    assert call.take_back()
    assert client.daemon.returncode == 0
    assert not client.socket_path.exists()


def test_stale_socket_is_replaced(net):
    host = net.host("host", daemon=True)
    host.daemon.stop(signal.SIGKILL)
    assert host.socket_path.exists()

    host.start_daemon()
    assert_serves(host)


def test_live_socket_is_not_replaced(net):
    host = net.host("host", daemon=True)
    hints = Path(f"{host.socket_path}.hints").stat()
    second = host.start_daemon(wait=False).finish(check=False)

    assert second.returncode == 1
    assert f"{host.socket_path}: another daemon is listening" in second.error_text
    assert Path(f"{host.socket_path}.hints").stat().st_ino == hints.st_ino
    assert_serves(host)


def test_file_in_the_sockets_place_is_kept(net):
    host = net.host("host")
    host.socket_path.write_text("precious")

    assert "not a socket" in host.start_daemon(wait=False).finish(check=False).error_text
    assert host.socket_path.read_text() == "precious"


def test_overlong_socket_path_is_refused(net):
    host = net.host("host")
    host.socket_path = host.directory / ("x" * 110)

    assert "at most 106 bytes" in host.start_daemon(wait=False).finish(check=False).error_text


def test_socket_is_closed_to_others(net):
    mode = net.host("host", daemon=True).socket_path.stat().st_mode

    assert stat.S_IMODE(mode) in (0o600, 0o660)


@pytest.mark.root
def test_socket_belongs_to_the_group(net):
    host = net.host("host")
    groups = host.new_path("group")
    groups.write_text(f"root:x:0:\ninspace:x:{USER}:\n")
    host.start_daemon(prefix=["unshare", "--mount", "sh", "-c",
                              'mount --bind "$0" /etc/group && exec "$@"', groups])

    file = host.socket_path.stat()
    assert (file.st_gid, stat.S_IMODE(file.st_mode)) == (USER, 0o660)


def test_socket_activation_and_notification(net):
    host = net.host("host")
    listener = host.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(str(host.socket_path))
    listener.listen()
    systemd = host.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    systemd.bind(str(host.new_path("notify")))
    systemd.settimeout(TIMEOUT)
    early = caller.connect(host, "127.0.0.1", 9)
    daemon = host.start_daemon(
        wait=False, stdin=listener, env={"LISTEN_FDS": 1, "NOTIFY_SOCKET": systemd.getsockname()},
        prefix=["sh", "-c", 'LISTEN_PID=$$ exec "$@" 3<&0 </dev/null', "sh"])

    assert systemd.recv(99) == b"READY=1"
    early.expect("failed refused ECONNREFUSED")
    daemon.send_signal(signal.SIGHUP)
    assert systemd.recv(99).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
    assert systemd.recv(99) == b"READY=1"
    daemon.stop()
    assert systemd.recv(99) == b"STOPPING=1"
    assert host.socket_path.exists()


def test_only_the_needed_capabilities_remain(net):
    host = net.host("host", daemon=True)
    host.inspace("whitelist", "add", "192.0.2.1:80")  # saving may start threads

    for task in Path(f"/proc/{host.daemon.pid}/task").iterdir():
        status = process_status(task)
        sets = [int(status["Cap" + name], 16) for name in ("Prm", "Eff", "Inh", "Amb", "Bnd")]
        assert sets == [SERVING, SERVING, 0, 0, 0]
        assert status["NoNewPrivs"] == "1"


@pytest.mark.root
def test_root_keeps_access_to_another_users_directory(net):
    host = net.host("host")
    host.state_directory.mkdir(0o700)
    os.chown(host.state_directory, USER, USER)
    host.start_daemon()
    host.inspace("whitelist", "add", "192.0.2.1:80")

    status = process_status(Path(f"/proc/{host.daemon.pid}"))
    assert int(status["CapPrm"], 16) == SERVING | 1 << CAP_DAC_OVERRIDE


def test_missing_privilege_is_named(net):
    host = net.host("host")
    result = host.start_daemon(wait=False, prefix=["setpriv", "--bounding-set=-net_raw"])

    assert result.finish(check=False).returncode == 1
    assert "needs CAP_NET_RAW and CAP_NET_ADMIN" in result.error_text
    assert not host.socket_path.exists()


@pytest.mark.root
@pytest.mark.unsanitized  # the daemon is not the harness's own, so nothing would read a report
def test_unprivileged_user_namespace_is_enough(net):
    host = net.host("host")
    os.chown(host.directory, USER, USER)
    script = """
        ip link set lo up
        "$0" --socket "$INSPACE_SOCKET" --state-dir state --config /dev/null &
        until [ -S "$INSPACE_SOCKET" ]; do sleep 0.05; done
        "$1" probe --json 127.0.0.1:9
        kill $!
        wait $!
    """
    result = host.run(["unshare", "--map-root-user", "--net", "sh", "-c", script,
                       net.share(build.DAEMON), net.share(build.CLI)], user=USER)

    assert '"refused"' in result.text

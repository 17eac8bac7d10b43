"""Once a call has been answered, the program's close is the last, however slow the daemon is."""

import socket

import pytest

from harness import assert_upgraded, hear

PORT = 80
ROUNDS = 5
EXCLUDED = f"exclude = :{PORT}\n"


def delay_closes(net, host, pid):
    tracer = host.start(["strace", "-p", pid, "-e", "trace=close",
                         "-e", "inject=close:delay_enter=10ms"]).wait_for_output("attached")
    net.defer(tracer.stop)  # LeakSanitizer cannot run under it


def slow_host(net, config):
    host = net.host("host")
    delay_closes(net, host, host.start_daemon(config=config).pid)
    return host


def listen_and_close():
    for _ in range(ROUNDS):
        with socket.socket() as sock:
            sock.bind(("", PORT))
            sock.listen()


@pytest.mark.parametrize("config, logged", [
    ("", {"outcome": "upgraded"}),
    (EXCLUDED, {"reason": "excluded"}),
    ("listeners-per-user = 1\n", {"reason": "daemon-full"}),
], ids=["served", "declined", "full"])
def test_a_closed_listeners_port_is_free(net, config, logged):
    def beside_another():
        with socket.create_server(("", PORT + 1)):
            listen_and_close()

    host = slow_host(net, config)
    host.call(beside_another, wrapped=True)
    assert len(host.log.events("listen", local=f"0.0.0.0:{PORT}", **logged)) == ROUNDS


def test_closed_listeners_that_required_encryption_leave_room_for_more(net):
    """The program's closes come late, so the daemon sees each socket outlive its queue."""
    def when_told():
        hear()
        listen_and_close()

    host = net.host("host")
    host.start_daemon(config="listeners-per-user = 2\n")
    job = host.spawn(when_told, wrapped=True, env={"INSPACE_ENCRYPT": "require"})
    delay_closes(net, host, job.pid)
    job.tell()
    job.result()
    assert len(host.log.events("listen", outcome="upgraded")) == ROUNDS


def connect_and_close():
    """The state of the client's socket in the kernel, straight after each close."""
    states = []
    with socket.create_server(("", PORT)) as listener:
        for _ in range(ROUNDS):
            with socket.create_connection(("127.0.0.1", PORT)) as sock:
                port = sock.getsockname()[1]
            with open("/proc/net/tcp") as table:
                rows = [row for row in map(str.split, table) if row[1].endswith(f":{port:04X}")]
            states += [row[3] for row in rows]
            listener.accept()[0].close()
    return states


@pytest.mark.parametrize("config", ["", EXCLUDED], ids=["upgraded", "declined"])
def test_a_closed_connection_has_sent_its_fin(net, config):
    fin_wait = {"04", "05"}
    host = slow_host(net, config)
    states = host.call(connect_and_close, wrapped=True)

    assert len(states) == ROUNDS and set(states) <= fin_wait
    if config:
        assert len(host.log.events("connect", reason="excluded")) == ROUNDS
    else:
        assert_upgraded(host, count=2 * ROUNDS)

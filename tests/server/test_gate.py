"""A listener that requires encryption: no other client is accepted, and no greeting is seen."""

import ctypes
import os
import select
import signal
import socket
import struct
import subprocess
import sys

import pytest

from harness import hear, noise, tell, wait_until
from harness.host import NOBODY
from server.keyed import (GREETING, REQUIRE, TRUSTED, TRY, Visit, assert_never_greeted, greet,
                          greet_for_ever, greeting_from, start_greeter)
from server.programs import listen
from server.scene import PORT, is_readable

REFUSED, SILENCE = "ConnectionRefusedError", "TimeoutError"
BRIEFLY = 0.5
SO_ATTACH_FILTER, SO_DETACH_FILTER, IPPROTO_MPTCP = 26, 27, 262

# For an interpreter that is handed a listener as descriptor 3.
GREETER = f"""
import os, socket, sys
listener = socket.socket(fileno=3)
open(sys.argv[1], "w").close()
while True:
    with listener.accept()[0] as sock:
        sock.sendall({GREETING!r})
"""


def run_greeter(listener, ready, **changes):
    env = {name: value for name, value in (os.environ | changes).items() if value is not None}
    os.dup2(listener.fileno(), 3)
    os.set_inheritable(3, True)
    os.execve(sys.executable, [sys.executable, "-c", GREETER, ready], env)


def visit(client, server, env=None, family=4, timeout=20):
    return client.call(greeting_from, server.ip(family), timeout, wrapped=env is not None, env=env)


@pytest.mark.parametrize("env", [None, {}, {"INSPACE_HANDSHAKE": "explicit"},
                                 {"INSPACE_REQUIRE": "1"}],
                         ids=["legacy", "upgraded", "explicit", "upgrade required"])
def test_a_client_that_does_not_encrypt_is_refused_at_once(net, family, env):
    client, server = net.pair()
    start_greeter(server, REQUIRE)
    capture = server.capture()
    assert visit(client, server, env, family) == REFUSED
    assert {event["reason"] for event in server.log.wait("accept")} == {"not-encrypted"}
    assert "does not encrypt" in server.daemon.error_text
    assert visit(client, server, REQUIRE, family) == GREETING
    assert_never_greeted(capture)


def test_a_client_that_tries_is_encrypted_and_is_not_logged_as_refused(net):
    client, server = net.pair()
    start_greeter(server, REQUIRE)
    capture = server.capture()
    assert visit(client, server, TRY) == GREETING
    assert [event.get("encrypted") for event in server.log.events("accept")] == [True]
    assert_never_greeted(capture)


def test_a_listener_that_tries_takes_every_kind(net):
    client, server = net.pair()
    start_greeter(server, TRY)
    assert [visit(client, server, env) for env in (None, {}, REQUIRE)] == [GREETING] * 3
    assert [(event["outcome"], event["encrypted"]) for event in server.log.events("accept")] == [
        ("ordinary", False), ("upgraded", False), ("upgraded", True)]


@pytest.mark.parametrize("value", ["1", "sure"])
def test_inspace_require_is_about_connects_alone(net, value):
    client, server = net.pair()
    start_greeter(server, {"INSPACE_REQUIRE": value})
    assert visit(client, server) == GREETING
    assert server.log.events("listen")[0].get("reason") == {"1": None, "sure": "bad-setting"}[value]


@pytest.mark.parametrize("stop", [None, signal.SIGTERM, signal.SIGKILL],
                         ids=["never started", "stopped", "killed"])
def test_it_holds_without_a_daemon(net, stop):
    client, server = net.pair(daemons=False)
    client.start_daemon()
    if stop:
        server.start_daemon()
    start_greeter(server, REQUIRE)
    if stop:
        server.daemon.stop(stop)
    server.log.wait("listen", reason="no-daemon")
    capture, served = server.capture(), len(server.log.events("listen", outcome="upgraded"))
    assert visit(client, server, timeout=BRIEFLY) == SILENCE

    server.start_daemon()
    server.log.wait("listen", outcome="upgraded", count=served + 1)
    assert [visit(client, server, env) for env in (None, REQUIRE)] == [REFUSED, GREETING]
    assert_never_greeted(capture)


@pytest.mark.parametrize("env", [
    {"INSPACE_ENCRYPT": "requird"}, {"INSPACE_PEERS": "a b,,"},
    REQUIRE | {"INSPACE_EXCEPT": "0.0.0.0/0,oops"}, REQUIRE | {"INSPACE_MODE": "off"},
], ids=str)
def test_a_setting_that_cannot_be_met_refuses_everyone(net, env):
    client, server = net.pair()
    job, capture = start_greeter(server, env), server.capture()
    assert [visit(client, server, env) for env in (None, {}, REQUIRE)] == [REFUSED] * 3
    assert "INSPACE_MODE" in env or list(env)[-1] in job.error_text
    assert server.log.events("listen")[0]["reason"] in ("bad-setting", "off")
    assert_never_greeted(capture)


@pytest.mark.parametrize("variable, value, exempt", [
    ("EXCEPT", "{ip}", True), ("EXCEPT", "{net}", True), ("EXCEPT", f":{PORT}", True),
    ("EXCEPT", ":81,192.0.2.0/24,[2001:db8:ffff::]/48,{near}", False),
    ("EXCEPT", "{other}", False), ("ONLY", "192.0.2.0/24,{near}", True), ("ONLY", "{net}", False),
])
def test_health_checks_can_be_exempt(net, family, variable, value, exempt):
    client, server = net.pair()
    ip = client.ip(family)
    value = value.format(ip=ip, net=f"{ip}/{23 if family == 4 else 77}", near=server.ip(family),
                         other="::/0" if family == 4 else "0.0.0.0/0")
    start_greeter(server, TRUSTED | {f"INSPACE_{variable}": value})
    capture = server.capture()
    results = [visit(client, server, env, family) for env in (None, {}, REQUIRE)]
    assert results == ([GREETING] * 3 if exempt else [REFUSED, REFUSED, "ConnectionResetError"])

    server.daemon.stop()
    server.log.wait("listen", reason="no-daemon")
    assert visit(client, server, None, family, 20 if exempt else BRIEFLY) == (
        GREETING if exempt else SILENCE)
    if not exempt:
        assert_never_greeted(capture)


def test_a_hundred_exemptions_fit(net):
    client, server = net.pair()
    many = [f"192.0.2.{n}" for n in range(70)] + [f"2001:db8:ffff::{n}" for n in range(29)]
    start_greeter(server, REQUIRE | {"INSPACE_EXCEPT": ",".join(many + [client.ip()])})
    capture = server.capture()
    assert visit(client, server, None, 6) == REFUSED
    assert_never_greeted(capture)
    assert visit(client, server, None, 4) == GREETING


def execute_greeter(ready, changes):
    run_greeter(listen(), ready, **changes)


@pytest.mark.parametrize("changes", [
    {"LD_PRELOAD": None}, {"INSPACE_ENCRYPT": None}, {"INSPACE_ENCRYPT": "off"},
], ids=str)
def test_it_holds_after_exec_with_other_variables(net, changes):
    client, server = net.pair()
    ready = server.new_path("ready")
    server.spawn(execute_greeter, str(ready), changes, wrapped=True, env=REQUIRE)
    wait_until(ready.exists)
    capture = server.capture()
    assert [visit(client, server, env) for env in (None, {})] == [REFUSED] * 2
    server.daemon.stop()
    assert visit(client, server, timeout=BRIEFLY) == SILENCE
    assert_never_greeted(capture)


def test_clients_are_asked_for_end_once_any_holder_verifies_it(net):
    def launch():
        with listen() as listener:
            script = f"""
import select, socket
listener = socket.socket(fileno={listener.fileno()})
listener.setblocking(False)
try:
    listener.accept()
except BlockingIOError:
    print(flush=True)
select.select([listener], [], [])
print(listener.accept()[0].recv(9))
"""
            with subprocess.Popen([sys.executable, "-c", script], pass_fds=[listener.fileno()],
                                  env=os.environ | {"INSPACE_VERIFY_END": "1"},
                                  stdout=subprocess.PIPE, text=True) as child:
                child.stdout.readline()
                tell()
                return child.stdout.read().strip()

    def leave_at_once(address):
        socket.create_connection((address, PORT)).close()

    client, server = net.pair()
    job = server.spawn(launch, wrapped=True, env=REQUIRE)
    job.hear()
    client.call(leave_at_once, server.ip(), wrapped=True, env=REQUIRE)
    assert job.result() == "b''"
    assert [event["encrypted"] for event in server.log.events("accept")] == [True]


def test_it_stays_on_the_socket_for_a_holder_without_the_library(net, family):
    client, server = net.pair()
    listener = server.listen(PORT)
    script = f"import select; select.select([{listener.fileno()}], [], [], 0.3)"
    server.run([sys.executable, "-c", script], wrapped=True, env=REQUIRE,
               pass_fds=[listener.fileno()])
    capture = server.capture()
    assert [visit(client, server, env, family) for env in (None, {})] == [REFUSED] * 2
    server.daemon.stop()
    assert visit(client, server, None, family, BRIEFLY) == SILENCE
    assert not is_readable(listener, 0)
    assert not capture.segments(kind="SYN/ACK")


def wrap_late(library, activated, waits, exempt):
    """Listens as a service manager does, and starts the service once told."""
    listener = listen()
    tell()
    hear()
    script = f"""
import select, socket
listener = socket.socket(fileno=3)
while True:
    if {waits} and not select.select([listener], [], [], 0.05)[0]:
        print("idle", flush=True)
        continue
    try:
        with listener.accept()[0] as sock:
            sock.sendall({GREETING!r})
    except ConnectionAbortedError:
        assert {bool(exempt)}
"""
    env = os.environ | REQUIRE | {"LD_PRELOAD": library, "INSPACE_EXCEPT": exempt}
    if activated:
        env |= {"LISTEN_FDS": "1", "LISTEN_PID": str(os.getpid())}
    os.dup2(listener.fileno(), 3)
    os.set_inheritable(3, True)
    os.execve(sys.executable, [sys.executable, "-c", script], env)


@pytest.mark.parametrize("exempt", ["", "192.0.2.1"], ids=["", "with an exemption"])
@pytest.mark.parametrize("waits", [False, True], ids=["accept", "select"])
@pytest.mark.parametrize("activated", [False, True], ids=["inherited", "activated"])
def test_connections_from_before_it_was_wrapped_are_reset(net, activated, waits, exempt):
    client, server = net.pair()
    job = server.spawn(wrap_late, str(net.library), activated, waits, exempt)
    job.hear()
    capture = server.capture()
    early = [client.connect(server.ip(family), PORT) for family in (4, 6)]
    job.tell()
    for sock in early:
        with pytest.raises(ConnectionResetError):
            sock.recv(99)
    if waits:
        job.wait_for_output("idle")
    server.log.wait("listen", outcome="upgraded")
    assert visit(client, server, REQUIRE) == GREETING
    assert len(server.log.events("accept", reason="not-encrypted")) == 2
    assert_never_greeted(capture)


def poll_then_accept():
    listener = listen()
    tell()
    while True:
        if select.select([listener], [], [], 0.05)[0]:
            tell("woken")
            greet(listener.accept()[0])


def test_a_refusal_does_not_wake_a_program_that_would_then_block(net):
    client, server = net.pair()
    job = server.spawn(poll_then_accept, wrapped=True, env=REQUIRE)
    job.hear()
    assert [visit(client, server) for _ in range(3)] == [REFUSED] * 3
    server.log.wait("accept", outcome="failed", count=3)
    with pytest.raises(TimeoutError):
        job.hear(0.2)


def share_with_a_laxer_process(ready, changes):
    listener = listen()
    if os.fork() == 0:
        run_greeter(listener, ready, **changes)
    hear(None)


@pytest.mark.parametrize("changes", [
    {"INSPACE_PEERS": None}, {"INSPACE_PEERS": None} | REQUIRE, {"INSPACE_PEERS": "other"},
    {"INSPACE_PEERS": None, "INSPACE_EXCEPT": "0.0.0.0/0"} | TRY,
], ids=str)
def test_a_process_that_shares_the_listener_cannot_lower_its_terms(scene, changes):
    server, other = scene.server, noise.Client()
    server.inspace("peers", "add", "other", other.key)
    ready = server.new_path("ready")
    server.spawn(share_with_a_laxer_process, str(ready), changes, wrapped=True,
                 env={"INSPACE_PEERS": "web"})
    wait_until(ready.exists)
    for client in noise.Client(), other:
        one = Visit(scene, client)
        one.confirm()
        one.expect_reset()
    scene.answer(scene.syn(b""), "RST")


def test_a_process_that_shares_the_listener_raises_them(net):
    client, server = net.pair()
    ready = server.new_path("ready")
    server.spawn(share_with_a_laxer_process, str(ready), REQUIRE, wrapped=True)
    wait_until(lambda: ready.exists() and visit(client, server) == REFUSED)
    capture = server.capture()
    assert [visit(client, server, env) for env in ({}, REQUIRE)] == [REFUSED, GREETING]
    assert_never_greeted(capture)


def meddle(how):
    listener = listen()
    accept_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0xFFFFFFFF))
    try:
        if how == "attach":
            program = struct.pack("HP", 1, ctypes.addressof(accept_all))
            listener.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
        else:
            listener.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)
    except FileNotFoundError:
        pass
    tell()
    greet(listener.accept()[0])


@pytest.mark.parametrize("how", ["attach", "detach"])
@pytest.mark.parametrize("daemons", [True, False], ids=["daemon", "no daemon"])
def test_the_programs_own_filter_does_not_open_it(net, how, daemons):
    client, server = net.pair(daemons=daemons)
    server.spawn(meddle, how, wrapped=True, env=REQUIRE).hear()
    capture = server.capture()
    assert visit(client, server, timeout=BRIEFLY) in (REFUSED, SILENCE)
    assert_never_greeted(capture)


def listen_unbound():
    listener = socket.socket()
    listener.listen()
    tell(listener.getsockname()[1])
    while True:
        greet(listener.accept()[0])


def test_a_listener_that_was_never_bound_has_a_gate_too(net):
    client, server = net.pair()
    port = server.spawn(listen_unbound, wrapped=True, env=REQUIRE).hear()
    capture = server.capture()
    assert client.call(greeting_from, server.ip(), 20, port) == REFUSED
    assert client.call(greeting_from, server.ip(), 20, port, wrapped=True, env=REQUIRE) == GREETING
    assert_never_greeted(capture)


def listen_with_mptcp():
    try:
        socket.socket(proto=IPPROTO_MPTCP).listen()
    except OSError as error:
        return error.errno


def test_a_stream_socket_that_cannot_be_encrypted_cannot_listen(net):
    assert net.host("host", daemon=True).call(listen_with_mptcp, wrapped=True, env=REQUIRE)


def unprivileged(net, daemon):
    """Hosts, and how to start a server that some kernels will not let attach a filter."""
    client, server = net.pair(daemons=False)
    client.start_daemon()
    server.sysctl("net.ipv4.ip_unprivileged_port_start", 0)
    if daemon:
        admit_everyone(server)
    return client, server, {"wrapped": True, "user": NOBODY}


def admit_everyone(server):
    server.start_daemon()
    server.socket_path.chmod(0o666)


@pytest.mark.root
@pytest.mark.parametrize("daemon", [True, False], ids=["daemon", "daemon later"])
def test_it_holds_for_a_server_without_privilege(net, daemon):
    client, server, how = unprivileged(net, daemon)
    env = REQUIRE | {"INSPACE_EXCEPT": client.ip(6)}
    server.spawn(greet_for_ever, env=env, **how).hear()
    capture = server.capture()
    if not daemon:
        assert visit(client, server, timeout=BRIEFLY) in (SILENCE, "ConnectionResetError")
        admit_everyone(server)
    server.log.wait("listen", outcome="upgraded")
    assert [visit(client, server, env) for env in (None, {}, REQUIRE)] == [REFUSED] * 2 + [GREETING]
    assert_never_greeted(capture)
    assert visit(client, server, family=6) == GREETING

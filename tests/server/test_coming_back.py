"""After the daemon restarts, a listener is served again, whoever holds it by then."""

import os
import signal
import socket
import stat
import struct

import pytest

from control import caller
from harness import TIMEOUT, assert_upgraded, tell, wait_until
from harness.host import NOBODY
from harness.web import PAGE, Nginx, curl
from server.programs import echo, exchange, listen
from server.scene import PORT

REQUIRED = {"INSPACE_REQUIRE": "1"}
STOPS = pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "kill"])


def restart(server, stop):
    before = len(server.log.events("listen", outcome="upgraded"))
    server.daemon.stop(stop)
    server.log.wait("listen", outcome="ordinary")
    server.start_daemon()
    server.log.wait("listen", outcome="upgraded", count=before + 1)


def serve_without_privilege(jail):
    listener = listen()
    if jail:
        os.chroot(jail)
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    tell()
    while True:
        echo(listener.accept()[0])


@pytest.mark.root
@STOPS
@pytest.mark.parametrize("chroot", [False, True], ids=["unprivileged", "in a chroot"])
def test_a_process_that_may_not_use_the_daemon_gets_its_listener_back(net, stop, chroot):
    client, server = net.pair()
    jail = server.new_path("jail")
    jail.mkdir()
    server.spawn(serve_without_privilege, chroot and str(jail), wrapped=True).hear()
    for _ in range(2):
        restart(server, stop)
        assert client.call(exchange, server.ip(), [b"hi"], wrapped=True, env=REQUIRED) == [b"hi"]
        assert_upgraded(client, server, count=None)
        server.log.clear()


@pytest.mark.root
@STOPS
def test_the_workers_of_nginx_get_it_back(net, stop):
    client, server = net.pair()
    nginx = Nginx(server, wrapped=True, workers=3)
    restart(server, stop)
    for _ in range(6):
        assert curl(client, nginx.url("/"), env=REQUIRED).output == PAGE
    assert_upgraded(client, server, count=6)


def cookie_of(sock):
    return sock.getsockopt(socket.SOL_SOCKET, caller.SO_COOKIE, 8)


def voucher_for(scene, sock):
    with caller.Session(scene.server.socket_path) as session:
        call = caller.Call(session, sock, caller.request(kind=caller.LISTEN))
        voucher = call.expect("listening").prefix
        call.hang_up()
    os.close(call.attached[0])
    return voucher


def resume(scene, message):
    session = scene.net.enter(caller.Session(f"{scene.server.socket_path}.resume"))
    session.socket.send(message)
    return session


def test_a_voucher_is_good_for_its_own_listener_alone(scene):
    ours, other = scene.bound(), scene.bound(port=81)
    voucher = voucher_for(scene, ours)
    scene.configure("")

    def ask(sock, **request):
        session = resume(scene, cookie_of(ours) + voucher)
        call = scene.net.enter(caller.Call(session, sock, caller.request(**request)))
        return str(call.reply())

    assert ask(other, kind=caller.LISTEN) == "declined no-permission"
    assert ask(ours, address=scene.address, port=PORT) == "declined no-permission"
    assert ask(ours, kind=caller.LISTEN) == "listening"


def test_without_a_good_voucher_the_resume_socket_hears_nothing(scene):
    ours, other = scene.bound(), scene.bound(port=81)
    voucher = voucher_for(scene, ours)
    assert stat.S_IMODE(os.stat(f"{scene.server.socket_path}.resume").st_mode) == 0o666
    for message in [
        cookie_of(other) + voucher,
        cookie_of(ours) + struct.pack("I", 12345) + voucher[4:],
        cookie_of(ours) + voucher[:-1] + bytes([voucher[-1] ^ 1]),
        cookie_of(ours) + voucher + b"!",
        caller.MESSAGE.pack(caller.VERSION, caller.ADMIN, 0, 0),
    ]:
        session = resume(scene, message)
        assert session.socket.recv(1) == b""


def test_silent_callers_hold_few_descriptors_and_not_for_long(scene):
    descriptors = scene.server.daemon.descriptors
    before = descriptors()
    for _ in range(200):
        sock = scene.net.enter(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", TIMEOUT, 0))
        sock.connect(f"{scene.server.socket_path}.resume")
        assert descriptors() <= before + 33
    wait_until(lambda: descriptors() <= before)

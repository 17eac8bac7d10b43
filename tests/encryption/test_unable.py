"""A process that must encrypt, and has lost the means, sends and accepts nothing in the clear."""

import os
import shutil
import socket

import pytest
from compat.scenarios.kit import attempt, install_filter
from harness import assert_upgraded, build
from server.keyed import GREETING, REQUIRE, TRY, assert_never_greeted, greeting_from, start_greeter
from server.scene import PORT

SECRET = b"a secret of the client's"


def confide(address):
    with socket.socket() as sock:
        return attempt(sock.connect, (address, PORT)) or sock.send(SECRET)


def confide_from_a_sandbox(address):
    install_filter()
    return confide(address)


def without_the_cipher(host):
    return {"LD_PRELOAD": shutil.copy(build.LIBRARY, host.directory)}


@pytest.mark.parametrize("trouble", ["sandbox", "no cipher"])
@pytest.mark.parametrize("level", ["try", "require"])
def test_a_client(net, trouble, level):
    client, server = net.pair()
    listener, capture = server.listen(PORT), client.capture()
    function, env = ((confide_from_a_sandbox, {}) if trouble == "sandbox"
                     else (confide, without_the_cipher(client)))

    result = client.call(function, server.ip(), wrapped=True, env=env | {"INSPACE_ENCRYPT": level})
    if level == "try":
        assert result == len(SECRET) and listener.accept()[0].recv(99) == SECRET
    else:
        assert result == "EPROTONOSUPPORT" and not capture.segments()


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_listener_without_the_cipher(net, wrapped):
    client, server = net.pair()
    start_greeter(server, REQUIRE | without_the_cipher(server))
    capture = client.capture()

    assert client.call(greeting_from, server.ip(), 1, wrapped=wrapped, env=TRY) != GREETING
    assert [event["reason"] for event in server.log.events("listen")] == ["no-cipher"]
    assert_never_greeted(capture)


def test_a_holder_that_forked_before_the_connect_has_no_key(net):
    def run(address):
        sock, (here, there) = socket.socket(), socket.socketpair()
        if os.fork() == 0:
            there.recv(1)
            there.send(b"%a %a" % (attempt(sock.recv, 99), attempt(sock.send, SECRET)))
            os._exit(0)
        sock.connect((address, PORT))
        sock.recv(1, socket.MSG_PEEK)
        here.send(b"!")
        return here.recv(99), sock.recv(99)

    client, server = net.pair()
    start_greeter(server, REQUIRE)
    capture = client.capture()

    assert client.call(run, server.ip(), wrapped=True, env=REQUIRE) == (
        b"'ENOKEY' 'ENOKEY'", GREETING)
    assert_upgraded(client, server)
    assert_never_greeted(capture)

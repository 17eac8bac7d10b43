"""A fork in mid-handshake leaves the connection to whoever uses it, as it does on plain TCP."""

import errno
import os
import select
import socket
import subprocess
import sys
import time

import pytest
from server.keyed import GREETING, REQUIRE, assert_never_greeted, start_greeter
from server.scene import PORT

RTT = 0.2


def greeting_of(sock):
    try:
        select.select([sock], [], [], 5)
        return sock.recv(99)
    except OSError as error:
        return errno.errorcode[error.errno].encode()


def fork_while_connecting(address, child_does):
    sock = socket.socket()
    sock.setblocking(False)
    assert sock.connect_ex((address, PORT)) == errno.EINPROGRESS
    if os.fork() == 0:
        if child_does == "wait for something else":
            with socket.create_server(("", 81)) as other:
                select.select([other], [], [], 3 * RTT)
        elif child_does == "close":
            time.sleep(2 * RTT)
            sock.close()
        else:
            select.select([], [sock], [], 5)
        os._exit(0)
    os.wait()
    return greeting_of(sock)


def run_while_connecting(address):
    sock = socket.socket()
    sock.setblocking(False)
    assert sock.connect_ex((address, PORT)) == errno.EINPROGRESS
    script = f"import os, sys; sys.stdin.read(); os.write(1, os.read({sock.fileno()}, 99))"
    child = subprocess.Popen([sys.executable, "-c", script], pass_fds=[sock.fileno()],
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert select.select([sock], [], [], 5)[0]
    return child.communicate()[0]


def assert_greeted_in_secret(net, function, *arguments):
    client, server = net.pair(rtt=RTT)
    start_greeter(server, REQUIRE)
    capture = client.capture()

    assert client.call(function, server.ip(), *arguments, wrapped=True, env=REQUIRE) == GREETING
    assert [event["encrypted"] for event in server.log.events("accept")] == [True]
    assert_never_greeted(capture)


def test_a_program_that_is_given_it_can_use_it_after_the_parent_has_waited(net):
    assert_greeted_in_secret(net, run_while_connecting)


@pytest.mark.parametrize("child_does", ["wait for something else", "close", "wait for it"])
def test_the_parent_can_use_it_whatever_the_child_does(net, child_does):
    assert_greeted_in_secret(net, fork_while_connecting, child_does)

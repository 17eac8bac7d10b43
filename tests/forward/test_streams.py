"""`inspace forward` between legacy programs, and its command line."""

import random
import select
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import build


def read_all(connection):
    with connection.makefile("rb") as file:
        return file.read()


def send_all(connection, data):
    connection.sendall(data)
    connection.shutdown(socket.SHUT_WR)


def connect(hosts):
    listener = hosts.target.listen(80)
    near = hosts.client.connect(*hosts.address)
    far = hosts.target.network.enter(listener.accept()[0])
    far.settimeout(near.gettimeout())
    return near, far


@pytest.fixture
def hosts(row):
    return row(ends_have_daemons=False)


def test_both_directions_carry_bulk_data_at_once(row, family):
    near, far = connect(row(family, target_family=10 - family, ends_have_daemons=False))
    up, down = random.Random(1).randbytes(20 << 20), random.Random(2).randbytes(20 << 20)
    with ThreadPoolExecutor() as pool:
        sending = [pool.submit(send_all, near, up), pool.submit(send_all, far, down)]
        assert read_all(far) == up  # while the other direction is stalled
        assert read_all(near) == down
        assert [job.result() for job in sending] == [None, None]


def test_a_half_close_that_comes_before_the_target_has_answered_crosses(row):
    hosts = row(ends_have_daemons=False, rtt=0.1)
    listener = hosts.target.listen(80)
    near = hosts.client.connect(*hosts.address)
    near.shutdown(socket.SHUT_WR)
    with listener.accept()[0] as far:
        assert read_all(far) == b""
        far.sendall(b"still open")
    assert read_all(near) == b"still open"


def test_urgent_data_stays_urgent(hosts):
    near, far = connect(hosts)
    near.sendall(b"before!", socket.MSG_OOB)
    assert select.select([], [], [far], far.gettimeout())[2]
    send_all(near, b"after")
    assert far.recv(1, socket.MSG_OOB) == b"!"
    assert read_all(far) == b"beforeafter"


def test_a_reset_crosses_as_a_reset(hosts):
    near, far = connect(hosts)
    far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    far.close()
    with pytest.raises(ConnectionResetError):
        near.recv(1)


def test_a_closed_target_gives_a_reset(hosts):
    with pytest.raises(ConnectionResetError):
        hosts.client.connect(*hosts.address).recv(1)


@pytest.mark.parametrize("how, status", [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)])
def test_the_forwarders_death_is_not_a_clean_end(hosts, how, status):
    near, far = connect(hosts)
    near.sendall(b"x")
    assert far.recv(1) == b"x"
    hosts.forwarder.send_signal(how)
    assert hosts.forwarder.wait() == status
    for end in near, far:
        with pytest.raises(ConnectionResetError):
            end.recv(1)


def test_clients_wait_while_it_is_out_of_descriptors(net):
    host = net.host("host", daemon=False)
    listener = host.listen(80)
    host.start(["prlimit", "--nofile=12", build.CLI, "forward", "8080", "127.0.0.1:80"]
               ).wait_for_output("Forwarding")
    for number in range(6):
        send_all(host.connect("127.0.0.1", 8080), b"%d" % number)
    for number in range(6):
        with listener.accept()[0] as far:
            assert read_all(far) == b"%d" % number


@pytest.mark.parametrize("arguments, status, message", [
    (["8080"], 2, "and a target"),
    (["8080", "127.0.0.1"], 2, "127.0.0.1"),
    (["99999", "127.0.0.1:81"], 2, "99999"),
    (["8080", "127.0.0.2:8080"], 2, "another server"),
    (["[::1]:8080", "[::1]:8080"], 2, "another server"),
    (["80", "127.0.0.1:81"], 1, "Address already in use"),
])
def test_bad_arguments_are_explained(net, arguments, status, message):
    host = net.host("host", daemon=False)
    host.listen(80)
    result = host.inspace("forward", *arguments, check=False)
    assert result.returncode == status and message in result.error_text

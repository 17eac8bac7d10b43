"""Counting, reading and polling a TCP stream."""

import errno
import fcntl
import os
import select
import socket
import termios
from socket import MSG_OOB, MSG_PEEK, SOL_SOCKET

import pytest

from harness import wait_until
from kernel import kit


@pytest.fixture
def marked(ends):
    """A reader that takes urgent data in line, and has "ab", an urgent "!" and "cd" queued."""
    writer, reader = ends
    reader.setsockopt(SOL_SOCKET, socket.SO_OOBINLINE, 1)
    writer.send(b"ab!", MSG_OOB)
    writer.send(b"cd")
    wait_until(lambda: kit.query(reader, termios.FIONREAD) == 5)
    return reader


def test_acknowledged_and_queued_octets_add_up_to_those_written(scene):
    sock = scene.established()
    sock.send(bytes(3000))
    for acknowledged in 0, 1, 2000, 3000:
        scene.send("A", ack=kit.SEND_NEXT + acknowledged, window=3000 - acknowledged)
        wait_until(lambda: kit.tcp_info(sock).bytes_acked == acknowledged)
        assert kit.query(sock, kit.SIOCOUTQ) == 3000 - acknowledged
    sock.send(b"held back by the window")
    assert kit.tcp_info(sock).bytes_acked + kit.query(sock, kit.SIOCOUTQ) == 3023


def test_a_read_or_peek_stops_at_a_mark_unless_it_begins_there(marked):
    for expected in b"ab", b"!cd":
        assert marked.recv(9, MSG_PEEK) == expected
        assert marked.recv(9) == expected


def test_a_peek_offset_at_a_mark_passes_it_or_is_refused(marked):
    try:
        marked.setsockopt(SOL_SOCKET, kit.SO_PEEK_OFF, 2)
    except OSError as error:  # before Linux 6.9
        assert error.errno == errno.EOPNOTSUPP
    else:
        assert marked.recv(9, MSG_PEEK) == b"!cd"


def test_an_urgent_octet_in_line_polls_until_it_is_read(marked):
    def state():
        return kit.poll(marked, select.POLLPRI, timeout=0), kit.query(marked, kit.SIOCATMARK)

    assert state() == (select.POLLPRI, 0)
    marked.recv(2)
    assert state() == (select.POLLPRI, 1)
    marked.recv(1)
    assert state() == (0, 0)


def test_an_urgent_octet_that_was_read_ahead_stays_in_line(marked):
    marked.setsockopt(SOL_SOCKET, socket.SO_OOBINLINE, 0)
    assert marked.recv(1, MSG_OOB) == b"!"
    marked.setsockopt(SOL_SOCKET, socket.SO_OOBINLINE, 1)
    assert marked.recv(9) == b"ab"
    assert kit.query(marked, kit.SIOCATMARK) == 1
    assert marked.recv(9) == b"!cd"


def test_a_failed_shutdown_makes_a_socket_poll_as_closed(host):
    sock = host.socket()
    assert kit.poll(sock, select.POLLIN | select.POLLRDHUP, timeout=0) == select.POLLHUP
    with pytest.raises(OSError, match="not connected"):
        sock.shutdown(socket.SHUT_RDWR)
    closed = select.POLLIN | select.POLLOUT | select.POLLRDHUP | select.POLLHUP
    assert kit.poll(sock, closed, timeout=0) == closed
    assert sock.recv(1) == b""


def test_a_full_socket_takes_one_more_write_in_a_raised_buffer(scene):
    sock = scene.established()
    sock.setblocking(False)
    sock.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 4096)
    with pytest.raises(BlockingIOError):
        for _ in range(1000):
            sock.send(bytes(1000), socket.MSG_DONTWAIT)

    sock.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 200_000)
    assert sock.send(bytes(16_001), socket.MSG_DONTWAIT | socket.MSG_EOR) == 16_001
    sock.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 4096)
    with pytest.raises(BlockingIOError):
        sock.send(b"x", socket.MSG_DONTWAIT)


def test_a_socket_shows_the_locks_of_other_processes(host):
    def contend():
        with socket.socket() as sock:
            fcntl.lockf(sock, fcntl.LOCK_SH)
            if os.fork() == 0:
                try:
                    fcntl.lockf(sock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    os._exit(0)
                os._exit(1)
            return os.wait()[1]

    assert host.call(contend) == 0

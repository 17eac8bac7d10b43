"""SIOCOUTQ on a Unix socket counts the memory of what the other end has not read."""

import select
import socket

from kernel.kit import SIOCOUTQ, query

CHARGE_STEP = 64


def charge_of(size):
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with near, far:
        near.send(bytes(size))
        return query(near, SIOCOUTQ)


def test_messages_within_a_step_of_64_octets_are_charged_alike():
    for size in range(CHARGE_STEP, 8192 + 1, CHARGE_STEP):
        assert charge_of(size - CHARGE_STEP + 1) == charge_of(size) >= size


def test_each_message_is_charged_until_it_is_read_whatever_it_carries():
    sizes = [40, 3000, 40, 700]
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with near, far, socket.socket() as passenger:
        for size in sizes:
            socket.send_fds(near, [bytes(size)], [passenger.fileno()])
        for taken in range(len(sizes)):
            assert query(near, SIOCOUTQ) == sum(map(charge_of, sizes[taken:]))
            far.recv(9999)
        assert query(near, SIOCOUTQ) == 0


def test_a_stream_is_charged_until_its_last_octet_is_read_which_wakes_the_writer():
    near, far = socket.socketpair()
    with near, far, select.epoll() as epoll:
        near.send(b"ab")
        epoll.register(near, select.EPOLLOUT | select.EPOLLET)
        epoll.poll(0)
        far.recv(1)
        assert query(near, SIOCOUTQ) > 1
        far.recv(1)
        assert query(near, SIOCOUTQ) == 0
        assert epoll.poll(0) == [(near.fileno(), select.EPOLLOUT)]

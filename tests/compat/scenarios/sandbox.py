"""Connections that outlive a seccomp filter, under which the library makes fewer calls."""
import errno
import platform
import socket

from .kit import (MOMENT, SECCOMP_ERRNO, Background, attempt, deliver, install_filter, noise, pair,
                  set_timeout, tiny_pair)

SYS_IOCTL = {"x86_64": 16, "aarch64": 29}[platform.machine()]


def a_read_times_out():
    near, far = pair()
    set_timeout(near, socket.SO_RCVTIMEO, MOMENT)
    install_filter()
    yield attempt(near.recv, 1), far.send(b"late"), near.recv(10)


def a_write_times_out():
    a, _b = tiny_pair()
    set_timeout(a, socket.SO_SNDTIMEO, 2 * MOMENT)
    install_filter()
    yield 0 < Background(a.send, noise(1_000_000)).result() < 1_000_000


def a_write_that_may_not_wait_fills_the_socket():
    def fill():
        while True:
            a.send(bytes(65536), socket.MSG_DONTWAIT)

    a, _b = pair()
    install_filter()
    yield Background(fill).result()


def a_peek_where_ioctl_is_refused():
    a, b = pair()
    deliver(a, b, b"abc", noise(1500))
    install_filter(SYS_IOCTL, SECCOMP_ERRNO | errno.EPERM)
    yield Background(b.recv, 2000, socket.MSG_PEEK).result()

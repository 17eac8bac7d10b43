"""Unusual but legal ways to use a socket."""
import ctypes
import fcntl
import mmap
import os
import resource
import select
import signal
import socket
import struct

from .kit import (PATIENCE, Background, accept, attempt, await_event, buffer, epolled, libc,
                  listener, noise, pair, read_exactly, read_to_end, tcp, tiny_pair, until)


def perror_on_a_connection():
    near, far = pair()
    saved = os.dup(2)
    os.dup2(far.fileno(), 2)
    libc("close", -1)
    libc("perror", b"first")
    libc("perror", None)
    os.dup2(saved, 2)
    far.close()
    yield read_to_end(near)


def a_cloned_child_outlives_the_parents_socket():
    near, far = pair()
    wait, go = os.pipe()

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    def child(_):
        os.read(wait, 1)
        far.send(b"from the child")
        return 0

    stack = buffer(1 << 20)
    pid = libc("clone", child, ctypes.addressof(stack) + len(stack), int(signal.SIGCHLD), None)
    far.close()
    os.write(go, b"!")
    yield read_to_end(near), os.waitpid(pid, 0)[1]


def a_long_zero_copy_send_completes_once():
    so_zerocopy, msg_zerocopy = 60, 0x4000000
    a, b = tiny_pair()
    a.setsockopt(socket.SOL_SOCKET, so_zerocopy, 1)
    data = mmap.mmap(-1, 200_000)
    data.write(noise(len(data)))
    reading = Background(read_exactly, b, len(data))
    yield a.send(data, msg_zerocopy), reading.result() == data[:]
    await_event(a, select.POLLERR)
    yield a.recvmsg(0, 256, socket.MSG_ERRQUEUE)[1][0][2][8:16]
    yield attempt(a.recvmsg, 0, 256, socket.MSG_ERRQUEUE)


def a_pipe_has_the_same_epoll_data():
    epoll_ctl_add = 1
    (a, b), (readable, writable), epoll = pair(), os.pipe(), select.epoll()
    epoll.register(a, select.EPOLLIN)
    padding = "" if os.uname().machine == "x86_64" else "4x"
    event = struct.pack(f"=I{padding}Q", select.EPOLLIN, 7)
    yield libc("epoll_ctl", epoll, epoll_ctl_add, b, event)
    yield libc("epoll_ctl", epoll, epoll_ctl_add, readable, event)
    os.write(writable, b"!")
    yield epolled(epoll, PATIENCE)


def poll_on_as_many_entries_as_there_may_be():
    server, client = listener(), tcp()
    client.connect(server.getsockname())
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))
    entries = buffer(b"".join(struct.pack("ihh", fd, select.POLLIN, 0)
                              for fd in [server.fileno()] + [-1] * 199))
    yield libc("poll", entries, 200, 1000 * PATIENCE)
    yield [events for _, _, events in struct.iter_unpack("ihh", entries.raw[:1600])]
    accept(server)


def a_listener_raises_sigio():
    """It has to become a plain one for that."""
    raised = []
    signal.signal(signal.SIGIO, lambda *_: raised.append("SIGIO"))
    server, client = listener(), tcp()
    fcntl.fcntl(server, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(server, fcntl.F_SETFL, os.O_ASYNC)
    client.connect(server.getsockname())
    until(lambda: raised)
    server.close()
    yield raised[0]

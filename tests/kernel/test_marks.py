"""What the library leaves on sockets, for other processes to find."""

import os
import socket
import subprocess

import pytest

SO_NO_CHECK = 11


def test_a_tcp_socket_keeps_so_no_check():
    with socket.socket() as sock:
        assert sock.getsockopt(socket.SOL_SOCKET, SO_NO_CHECK) == 0
        sock.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
        with sock.dup() as copy:
            assert copy.getsockopt(socket.SOL_SOCKET, SO_NO_CHECK) == 1


def test_a_unix_receive_buffer_is_visible_and_limits_nothing():
    near, far = socket.socketpair()
    with near, far:
        far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2003)
        lines = subprocess.run(["ss", "-xmHO"], capture_output=True, text=True, check=True).stdout
        ends = f"* {os.fstat(far.fileno()).st_ino} * {os.fstat(near.fileno()).st_ino} "
        assert any(ends in " ".join(line.split()) and ",rb4006," in line
                   for line in lines.splitlines())
        assert near.send(bytes(50_000), socket.MSG_DONTWAIT) == 50_000


def test_an_empty_message_carries_descriptors_past_a_reset():
    near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with far, socket.socket() as passenger:
        socket.send_fds(near, [b""], [passenger.fileno()])
        far.send(b"x")
        near.close()
        with pytest.raises(ConnectionResetError):
            far.recv(1)
        data, fds, _, _ = socket.recv_fds(far, 1, 1)
        assert (data, len(fds)) == (b"", 1)
        os.close(fds[0])

"""What a signal with SA_RESTART does to a call that sleeps. Each runs in a process of its own."""

import ctypes
import errno
import signal
import socket
import struct
import threading
from pathlib import Path

from harness import TIMEOUT, wait_until

MSG_IOVLEN = 3  # in words, within struct msghdr


def catch_with_restart(number):
    signal.signal(number, lambda *_: None)
    signal.siginterrupt(number, False)


def test_a_restarted_recvmsg_reads_its_header_again(host):
    def receive():
        libc = ctypes.CDLL(None, use_errno=True)
        octet, header = ctypes.c_char(), (ctypes.c_size_t * 7)()
        vector = (ctypes.c_size_t * 2)(ctypes.addressof(octet), 1)
        header[MSG_IOVLEN - 1:MSG_IOVLEN + 1] = ctypes.addressof(vector), 1
        near, far = socket.socketpair()
        sleeper = threading.current_thread()

        def spoil_and_interrupt():
            call = Path(f"/proc/self/task/{sleeper.native_id}/syscall")
            wait_until(lambda: hex(ctypes.addressof(header)) in call.read_text().split())
            header[MSG_IOVLEN] = -1
            signal.pthread_kill(sleeper.ident, signal.SIGUSR1)

        catch_with_restart(signal.SIGUSR1)
        threading.Thread(target=spoil_and_interrupt).start()
        return libc.recvmsg(near.fileno(), header, 0), ctypes.get_errno()

    assert host.call(receive) == (-1, errno.EMSGSIZE)


def test_a_signal_ends_a_lingering_close(host):
    def close():
        with socket.create_server(("127.0.0.1", 80)):
            sock = socket.create_connection(("127.0.0.1", 80))
            unread = sock.send(bytes(1 << 24), socket.MSG_DONTWAIT)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 10 * TIMEOUT))
            catch_with_restart(signal.SIGALRM)
            signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
            sock.close()
            signal.setitimer(signal.ITIMER_REAL, 0)
            return unread

    assert host.call(close) > int(host.sysctl("net.ipv4.tcp_rmem").split()[1])

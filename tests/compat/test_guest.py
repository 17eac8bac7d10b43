"""The library shares a process with signal handlers, threads, allocators and io_uring."""
import ctypes
import errno
import signal

import pytest

from harness import assert_upgraded, build, build_path

CASES = ["handler-writes", "handler-reads", "handler-closes", "handler-jumps", "handler-wakes",
         "fork", "vfork", "cancel"]


@pytest.mark.parametrize("case", CASES)
def test_reentrancy(host, case):
    program = build_path("tests/compat/reentrancy")
    host.run([program, case], timeout=60)
    host.run([program, case], wrapped=True, timeout=60)
    assert_upgraded(host)


@pytest.mark.parametrize("order", ["libjemalloc.so.2 {}", "{} libjemalloc.so.2"])
def test_jemalloc(net, host, order):
    run = host.run([build_path("tests/compat/reentrancy"), "fork"], timeout=60,
                   env={"LD_PRELOAD": order.format(net.library), "MALLOC_CONF": "stats_print:true"})
    assert "jemalloc statistics" in run.error_text
    assert_upgraded(host)


@pytest.mark.parametrize("when", ["before", "after"])
def test_liburing_falls_back_to_system_calls(host, when):
    assert host.run([build_path("tests/compat/uring"), when], wrapped=True).text == "write\n"
    assert_upgraded(host, count=2)


def test_io_uring_setup_falls_back_to_system_calls(host):
    def set_up():
        libc = ctypes.CDLL(None, use_errno=True)
        sys_io_uring_setup = 425
        parameters = ctypes.create_string_buffer(120)
        return libc.syscall(sys_io_uring_setup, 1, parameters), ctypes.get_errno()

    assert host.call(set_up, wrapped=True) == (-1, errno.ENOSYS)


@pytest.mark.unencrypted  # it falls back to plain TCP
def test_stdio_flushed_at_exit_is_not_left_to_a_daemon_that_will_decline(net):
    """In the tail layout, the first write returns before the daemon has answered."""
    program = """if True:
        import ctypes, socket
        libc = ctypes.CDLL(None)
        libc.fdopen.restype = ctypes.c_void_p
        fd = socket.create_connection(("127.0.0.1", 80)).detach()
        libc.fputs(b"last words", ctypes.c_void_p(libc.fdopen(fd, b"w")))
        libc.exit(0)"""
    host = net.host("host")
    host.start_daemon(config="exclude = :80")
    host.daemon.send_signal(signal.SIGSTOP)
    listener = host.listen(80)
    host.run([build.PYTHON, "-c", program], wrapped=True, env={"INSPACE_LAYOUT": "tail"})
    host.daemon.send_signal(signal.SIGCONT)
    assert listener.accept()[0].recv(100) == b"last words"

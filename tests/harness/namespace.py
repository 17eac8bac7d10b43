"""Nameless network namespaces, which vanish with their last descriptor and process."""

import contextlib
import ctypes
import os
import signal
from pathlib import Path

from .wait import wait_until

CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000
PR_SET_PDEATHSIG = 1

libc = ctypes.CDLL(None, use_errno=True)


def _check(result, what):
    if result < 0:
        error = ctypes.get_errno()
        raise OSError(error, f"{what}: {os.strerror(error)}")


def _open_current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def isolate():
    """Cuts this process off from the machine's network, and makes it root of its namespaces."""
    uid, gid = os.geteuid(), os.getegid()
    if uid != 0:
        _check(libc.unshare(CLONE_NEWUSER), "cannot create a user namespace (try as root)")
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {uid} 1")
        Path("/proc/self/gid_map").write_text(f"0 {gid} 1")
        os.environ["LOGNAME"] = str(uid)  # or pytest would want root's temporary directory
    _check(libc.unshare(CLONE_NEWNET), "cannot create a network namespace")
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.umask(0o022)  # so that programs which run as other users can read what tests write


def is_real_root():
    return int(Path("/proc/self/uid_map").read_text().split()[2]) > 1


def die_with_parent():
    libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


@contextlib.contextmanager
def _returning():
    home = _open_current()
    try:
        yield
    finally:
        _check(libc.setns(home, CLONE_NEWNET), "setns")
        os.close(home)


class Namespace:
    def __init__(self):
        with _returning():
            _check(libc.unshare(CLONE_NEWNET), "cannot create a network namespace")
            self.fd = _open_current()
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"

    @contextlib.contextmanager
    def entered(self):
        """Sockets and processes that this thread creates meanwhile belong to the namespace."""
        with _returning():
            _check(libc.setns(self.fd, CLONE_NEWNET), "setns")
            yield

    def pids(self):
        """Every process inside, including those that have left their parent."""
        name = os.readlink(self.path)
        found = []
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with contextlib.suppress(OSError):
                if pid != os.getpid() and os.readlink(f"/proc/{pid}/ns/net") == name:
                    found.append(pid)
        return found

    def close(self):
        def emptied():
            pids = self.pids()
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            return not pids

        wait_until(emptied, "a namespace's processes to end")
        os.close(self.fd)

"""Cgroups with packet rules."""

import contextlib
import ctypes
import os
import platform
import struct
from pathlib import Path

INGRESS, EGRESS = 0, 1


class Cgroup:
    """A new child of this process's own cgroup, for the test's own sockets and programs."""

    def __init__(self, path):
        self.path = path

    def deny(self, hook):
        """For both hooks, that is what IPAddressDeny=any comes to."""
        load, attach, cgroup_skb = 5, 8, 8
        return_zero = ctypes.create_string_buffer(struct.pack("B7xB7x", 0xB7, 0x95))
        licence = ctypes.create_string_buffer(b"GPL")
        program = bpf(load, struct.pack("IIQQ", cgroup_skb, 2, ctypes.addressof(return_zero),
                                        ctypes.addressof(licence)))
        directory = os.open(self.path, os.O_RDONLY)
        bpf(attach, struct.pack("III", directory, program, hook))
        os.close(directory)
        os.close(program)


def bpf(command, attributes):
    number = {"x86_64": 321, "aarch64": 280}[platform.machine()]
    result = ctypes.CDLL(None, use_errno=True).syscall(number, command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), "bpf")
    return result


@contextlib.contextmanager
def new_cgroup():
    mount = next(path for path in (Path("/sys/fs/cgroup"), Path("/sys/fs/cgroup/unified"))
                 if (path / "cgroup.procs").exists())
    own = Path("/proc/self/cgroup").read_text().split("0::/")[1].splitlines()[0]
    path = mount / own / f"inspace-test-{os.getpid()}"
    with contextlib.ExitStack() as cleanup:
        for directory in path, path / "inner":
            directory.mkdir()
            cleanup.callback(directory.rmdir)
        yield Cgroup(path)

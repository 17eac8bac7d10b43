"""inspaced on a test host."""

import contextlib
import os
import re
import signal
import socket
from pathlib import Path

from . import build
from .process import Process

NICENESS = -15
CRASHES = {-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS, -signal.SIGILL, -signal.SIGFPE}
SANITIZER_REPORT = re.compile(r"ERROR: \w+Sanitizer|runtime error:")


class Daemon(Process):
    # A server's daemon that waits 50 ms for a processor loses the handshake to its own kernel.
    favoured = False

    def __init__(self, host, arguments, env, prefix=(), **popen):
        program = host.network.share(build.DAEMON) if "user" in popen else build.DAEMON
        argv = [
            *prefix, program, "--socket", host.socket_path, "--state-dir", host.state_directory,
            "--config", host.config_path, *arguments,
        ]
        sanitizers = {"UBSAN_OPTIONS": "print_stacktrace=1", "G_SLICE": "always-malloc"}
        super().__init__(host, argv, sanitizers | env, **popen)
        if self.favoured:
            with contextlib.suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, self.pid, NICENESS)
                Path(f"/proc/{self.pid}/autogroup").write_text(str(NICENESS))

    def wait_ready(self):
        self.wait_until(self._answers, "the daemon's socket")
        return self

    def _answers(self):
        # The file alone proves nothing: a killed daemon leaves its own behind.
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as probe:
            return probe.connect_ex(str(self.host.socket_path)) == 0

    def descriptors(self):
        """How many it has open, once it has dealt with whatever has woken it."""
        self.wait_until(lambda: "(sleeping)" in Path(f"/proc/{self.pid}/status").read_text(),
                        "the daemon to rest")
        return len(os.listdir(f"/proc/{self.pid}/fd"))

    def check_health(self):
        """Stops the daemon, so that leaks are reported, and fails if it ever went wrong."""
        self.stop()
        faulty = self.returncode in CRASHES or SANITIZER_REPORT.search(self.error_text)
        assert not faulty, f"{self}: {self.returncode}\n{self.error_text}"

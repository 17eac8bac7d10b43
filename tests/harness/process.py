"""A program on a test host. Its output goes to files, so it never blocks on a full pipe."""

import os
import select
import shlex
import signal
import subprocess
import threading

from . import namespace
from .wait import TIMEOUT, wait_until


class Process(subprocess.Popen):
    def __init__(self, host, argv, env, **popen):
        argv = [str(word) for word in argv]
        stem = host.new_path(os.path.basename(argv[0]))
        self.host = host
        self._out, self._err = (stem.with_name(stem.name + end) for end in (".out", ".err"))

        # The signal comes when the starting thread ends, so only the main one may ask for it.
        if threading.current_thread() is threading.main_thread():
            popen.setdefault("preexec_fn", namespace.die_with_parent)
        with open(self._out, "ab") as out, open(self._err, "ab") as err, host.entered():
            defaults = dict(stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=host.directory)
            super().__init__(argv, env=env, start_new_session=True, **defaults | popen)
        host.processes.append(self)

    def __str__(self):
        return f"{self.host.name}$ {shlex.join(self.args)[:200]}"

    @property
    def output(self):
        """Standard output so far, as bytes."""
        return self._out.read_bytes()

    @property
    def text(self):
        """Standard output so far."""
        return self.output.decode(errors="replace")

    @property
    def error_text(self):
        """Standard error so far."""
        return self._err.read_text(errors="replace")

    def finish(self, check=True, timeout=TIMEOUT):
        """Waits for the exit, which must be a success if `check` is set."""
        if self.poll() is None:
            exit_event = os.pidfd_open(self.pid)
            if readable(exit_event, timeout):
                self.wait(timeout)  # a tracer hears of it first
            os.close(exit_event)
        if self.poll() is None:
            raise TimeoutError(f"{self} still runs after {timeout} s\n{self.error_text}")
        assert not check or self.returncode == 0, f"{self}: {self.returncode}\n{self.error_text}"
        return self

    def stop(self, how=signal.SIGTERM):
        # First, or it could cancel the SIGSTOP that LeakSanitizer waits for at exit.
        if how != signal.SIGKILL:
            self.send_signal(signal.SIGCONT)
        self.send_signal(how)
        return self.finish(check=False)

    def wait_until(self, condition, what, timeout=TIMEOUT):
        """Like wait.wait_until, but fails at once if the program ends first."""
        def holds():
            ended = self.poll() is not None
            result = condition()
            assert result or not ended, f"{self} ended ({self.returncode}) early\n{self.error_text}"
            return result

        return wait_until(holds, what, timeout)

    def wait_for_output(self, text, timeout=TIMEOUT):
        """Waits for `text` on either standard output or standard error."""
        what = f"{text!r} from {self}"
        self.wait_until(lambda: text in self.text + self.error_text, what, timeout)
        return self

    def wait_listening(self, port, timeout=TIMEOUT):
        self.wait_until(lambda: self.host.is_listening(port), f"{self} to listen", timeout)
        return self


def readable(file, timeout):
    poller = select.poll()
    poller.register(file, select.POLLIN)
    return bool(poller.poll(None if timeout is None else max(timeout, 0) * 1000))

"""A real systemd as PID 1 of its own namespaces, over an overlay that keeps the host unchanged."""

import contextlib
import json
import os
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

BOOT = Path(__file__).with_name("boot")
NAMESPACES = ["--pid", "--mount", "--net", "--uts", "--ipc", "--cgroup"]
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def eventually(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value


def own_cgroup():
    """This process's directory in the cgroup2 hierarchy."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    roots = [fields[1] for fields in mounts if fields[2] == "cgroup2"]
    paths = [line[3:] for line in Path("/proc/self/cgroup").read_text().splitlines()
             if line.startswith("0::")]
    assert roots and paths, "systemd needs cgroup2 to be mounted"
    return Path(roots[0] + paths[0])


class Machine:
    def __init__(self, pid, cgroup):
        self.pid = pid
        self.cgroup = cgroup

    def sh(self, script, user=None, check=True, timeout=120):
        """Runs a shell command inside, from /, with a bare environment."""
        # If systemd has died, its process ID may by now lead to the real machine.
        command = ["sh", "-ec", f"test -e /run/throwaway\n{script}"]
        if user:
            command = ["setpriv", f"--reuid={user}", f"--regid={user}", "--init-groups", *command]
        result = subprocess.run(
            ["nsenter", f"--target={self.pid}", *NAMESPACES, "--root", "--wd", *command],
            env={"PATH": PATH, "HOME": "/root", "LC_ALL": "C.UTF-8"},
            preexec_fn=lambda: join(self.cgroup / "init.scope"),
            stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout,
        )
        assert not check or result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
        return result

    def succeeds(self, script):
        return self.sh(script, check=False).returncode == 0

    def write(self, path, text):
        self.sh(f"printf %s {shlex.quote(text)} >{shlex.quote(path)}")

    def show(self, unit, name):
        return self.sh(f"systemctl show --value -p {name} {unit}").stdout.strip()


def join(cgroup):
    (cgroup / "cgroup.procs").write_text("0")


def remove_cgroup(cgroup):
    eventually(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), "the shutdown")
    for directory, _, _ in os.walk(cgroup, topdown=False):
        os.rmdir(directory)


def wait_for_boot(unshare, cgroup):
    def init_pid():
        assert unshare.poll() is None, unshare.stderr.read()
        children = Path(f"/proc/{unshare.pid}/task/{unshare.pid}/children").read_text()
        return (cgroup / "init.scope").exists() and children.strip()

    machine = Machine(int(eventually(init_pid, "systemd to start")), cgroup)
    eventually(lambda: machine.succeeds("systemctl is-active test.target dbus.service"), "the boot")
    return machine


@contextlib.contextmanager
def boot(shared):
    """Yields a Machine that sees the directory `shared` as /mnt."""
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="inspace-machine-"))
        cgroup = Path(tempfile.mkdtemp(prefix="inspace-machine-", dir=own_cgroup()))
        cgroup.chmod(0o755)
        stack.callback(remove_cgroup, cgroup)
        unshare = stack.enter_context(subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", "unshare", *NAMESPACES, "--kill-child",
             BOOT, scratch, shared, str(os.getpid())],
            env={"PATH": PATH}, preexec_fn=lambda: join(cgroup), start_new_session=True,
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
        ))
        stack.callback(unshare.kill)
        yield wait_for_boot(unshare, cgroup)


def serve_page(machine, prefix="LD_PRELOAD=libinspace.so"):
    """Starts Debian's nginx by hand, with its workers as www-data, and logs to /tmp/nginx.log."""
    machine.write("/tmp/nginx.conf", """
        user www-data; pid /tmp/nginx.pid; error_log /tmp/nginx.errors; events {}
        http { access_log off; server { listen 81; listen [::]:81; return 200 "a page"; } }""")
    machine.sh(f"INSPACE_LOG=/tmp/nginx.log {prefix} nginx -c /tmp/nginx.conf")


def fetch(machine, prefix="LD_PRELOAD=libinspace.so", url="http://127.0.0.1:81/", user=None):
    """Returns the page, and "upgraded" or the reason why the connection was not."""
    result = machine.sh(f"INSPACE_LOG=stderr {prefix} curl -fsS '{url}'", user)
    events = [json.loads(line) for line in result.stderr.splitlines() if line.startswith("{")]
    (connect,) = [event for event in events if event["event"] == "connect"]
    return result.stdout, connect.get("reason", connect["outcome"])

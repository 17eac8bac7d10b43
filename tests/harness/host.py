"""One test host: a network namespace, a directory, and the programs that run there."""

import itertools
import os
import socket
from pathlib import Path

from . import build
from .capture import Capture
from .daemon import Daemon
from .log import Log
from .namespace import Namespace
from .peer import RawPeer
from .process import Process
from .remote import Job
from .sealed import SealedWire
from .wait import TIMEOUT, wait_until

NOBODY = 65534


class Host:
    def __init__(self, network, name):
        self.network, self.name = network, name
        self.namespace = Namespace()
        self.entered = self.namespace.entered
        self.processes = []
        self.interfaces = []
        self.daemon = self.sealed_wire = None
        self._serial = itertools.count(1)

        self.directory = network.directory / name
        self.directory.mkdir()
        self.directory.chmod(0o755)
        self.socket_path = self.directory / "inspaced.sock"
        self.state_directory = self.directory / "state"
        self.config_path = self.directory / "inspaced.conf"
        self.config_path.touch()
        self.log = Log(self.directory / "inspace.log")

        self.sysctl("net.ipv6.conf.default.accept_dad", 0)
        self.sysctl("net.ipv6.conf.default.router_solicitations", 0)
        self.configure("link set lo up")

    def __repr__(self):
        return f"<host {self.name}>"

    def new_path(self, name):
        return self.directory / f"{next(self._serial)}-{name}"

    # Addresses and settings

    def ip(self, family=4):
        """The address of the first interface."""
        return self.interfaces[0].ip(family)

    def endpoint(self, port, family=4):
        """Address and port as URLs and INSPACE_LOG write them."""
        return f"{self.ip(4)}:{port}" if family == 4 else f"[{self.ip(6)}]:{port}"

    def sysctl(self, name, value=None):
        path = Path("/proc/sys", *name.split("."))
        with self.entered():
            if value is not None:
                path.write_text(str(value))
            return path.read_text().strip()

    def configure(self, *commands):
        """Runs ip(8) commands, such as "link set eth0 mtu 1280"."""
        self._administer(["ip", "-batch", "-"], "\n".join(commands))

    def add_link_local(self, address, device="eth0"):
        """The kernel finishes this in the background, with the local route last."""
        self.configure(f"address add {address}/64 dev {device} nodad")
        local = ["ip", "-6", "route", "show", "table", "local", address, "dev", device]
        wait_until(lambda: self.run(local).text, f"the route to {address}")

    def nft(self, ruleset):
        self._administer(["nft", "-f", "-"], ruleset)

    def _administer(self, argv, script):
        self.processes.remove(self.run(argv, input=script + "\n"))

    def proc_net(self, name):
        with self.entered():
            return Path("/proc/thread-self/net", name).read_text()

    def is_listening(self, port):
        return bool(self._run_quietly("ss", "-Hltn", f"sport = :{port}"))

    def _run_quietly(self, *argv):
        process = self.run(argv)
        self.processes.remove(process)
        return process.text

    def wait_listening(self, port):
        wait_until(lambda: self.is_listening(port), f"a listener on {self.name}:{port}")

    # Programs

    def environment(self, wrapped=False, env=None):
        """A clean environment. A value of None in `env` removes that variable."""
        variables = {
            "PATH": os.environ["PATH"], "HOME": self.directory, "LANG": "C.UTF-8",
            "INSPACE_SOCKET": self.socket_path, "INSPACE_LOG": self.log.path,
        }
        if wrapped and self.network.encrypted and self.daemon and not self.sealed_wire:
            self.daemon.wait_ready()  # its self-test is not encrypted
            self.sealed_wire = self.network.enter(SealedWire(self))
        if wrapped:
            variables["LD_PRELOAD"] = self.network.library
        variables |= self.network.variables | (env or {})
        return {name: str(value) for name, value in variables.items() if value is not None}

    def start(self, argv, wrapped=False, env=None, input=None, **popen):
        """Starts a program. Other keywords are Popen's."""
        if input is None:
            return Process(self, argv, self.environment(wrapped, env), **_as_user(popen))
        path = self.new_path("input")
        path.write_bytes(input.encode() if isinstance(input, str) else input)
        with open(path, "rb") as file:
            return self.start(argv, wrapped, env, stdin=file, **popen)

    def run(self, argv, check=True, timeout=TIMEOUT, **how):
        """Runs a program to its end."""
        return self.start(argv, **how).finish(check, timeout)

    def spawn(self, function, *arguments, wrapped=False, env=None, **popen):
        """Starts function(*arguments) in a new interpreter."""
        return Job(self, function, arguments, self.environment(wrapped, env), **_as_user(popen))

    def call(self, function, *arguments, timeout=TIMEOUT, **how):
        """Returns function(*arguments) from a new interpreter."""
        return self.spawn(function, *arguments, **how).result(timeout)

    def start_daemon(self, *arguments, config=None, wait=True, env=None, **popen):
        """Starts inspaced, or starts it again with the same socket and state."""
        if config is not None:
            self.config_path.write_text(config)
        self.state_directory.mkdir(exist_ok=True)
        env = self.environment(env=env)
        self.daemon = Daemon(self, arguments, env, **_as_user(popen))
        return self.daemon.wait_ready() if wait else self.daemon

    def inspace(self, *arguments, **how):
        """Runs the inspace command against this host's daemon."""
        program = self.network.share(build.CLI) if "user" in how else build.CLI
        return self.run([program, *arguments], **how)

    # Sockets of the test's own process, which is never wrapped

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_STREAM, protocol=0):
        with self.entered():
            return self.network.enter(socket.socket(family, kind, protocol))

    def listen(self, port, backlog=128):
        """A legacy listener for both IP versions."""
        listener = self.socket(socket.AF_INET6)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("::", port))
        listener.listen(backlog)
        listener.settimeout(TIMEOUT)
        return listener

    def connect(self, address, port):
        """A legacy client's connection."""
        with self.entered():
            return self.network.enter(socket.create_connection((address, port), TIMEOUT))

    def capture(self, interface="eth0"):
        return self.network.enter(Capture(self, interface))

    def raw_peer(self, port=None, interface="eth0"):
        return self.network.enter(RawPeer(self, port, interface))

    def close(self):
        try:
            for process in self.processes:
                if isinstance(process, Daemon):
                    process.check_health()
        finally:
            self.namespace.close()
            for process in self.processes:
                process.kill()
                with process:
                    pass


def _as_user(popen):
    """Popen's user= alone would leave the program in root's groups."""
    return {"group": NOBODY, "extra_groups": []} | popen if "user" in popen else popen

"""Hosts and the links between them. Nothing here has a link to the machine's network."""

import contextlib
import dataclasses
import functools
import ipaddress
import itertools
import shutil
import tempfile
from pathlib import Path

from . import build
from .capture import Capture
from .host import Host
from .middlebox import Middlebox
from .wait import wait_until


@dataclasses.dataclass
class Interface:
    """End 1 or 2 of link N, at 198.18.N.END and 2001:db8:N::END."""

    host: Host
    name: str
    link: int
    end: int

    def ip(self, family=4):
        if family == 4:
            return f"198.18.{self.link}.{self.end}"
        return f"2001:db8:{self.link}::{self.end}"

    @property
    def mac(self):
        return f"02:00:00:00:{self.link:02x}:{self.end:02x}"

    def address(self, far):
        """Neighbours are fixed, so that no first packet waits for ARP."""
        metric = len(self.host.interfaces)
        self.host.configure(
            f"link set {self.name} address {self.mac} up",
            f"address add {self.ip(4)}/24 dev {self.name}",
            f"address add {self.ip(6)}/64 dev {self.name} nodad",
            *(f"neighbour add {far.ip(v)} lladdr {far.mac} dev {self.name}" for v in (4, 6)),
            *(f"route add default via {far.ip(v)} metric {metric}" for v in (4, 6) if metric == 1),
        )

    def is_ready(self):
        """The kernel finishes bringing up a link in the background, with this route last."""
        local = ipaddress.ip_address(self.ip(6)).packed.hex() + " 80 "
        return local in self.host.proc_net("ipv6_route")


class Network:
    """
    A context manager. Leaving it ends every process and removes every file and namespace.

    A busy machine can pause for longer than the 50 ms that a SYN-U is given by default. Programs
    on a `patient` network prefer space to latency, so that a pause does not cost the upgrade.
    """

    open_networks = []
    encrypted = False  # by --encrypted: every program requires it, and SealedWire watches

    def __init__(self, patient=False):
        self.variables = {"INSPACE_PREFER": "space"} if patient else {}
        if self.encrypted:
            self.variables["INSPACE_ENCRYPT"] = "require"
        self._stack = contextlib.ExitStack()
        self.defer = self._stack.callback
        self.hosts = []
        self.middlebox = None
        self._captures = []
        self._links = itertools.count(1)
        self._indexes = itertools.count(100)

        # Short, for the sake of socket paths, and open to programs that run as other users.
        self.directory = Path(self.enter(tempfile.TemporaryDirectory(prefix="inspace-")))
        self.directory.chmod(0o755)
        self.open_networks.append(self)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.open_networks.remove(self)
        self._stack.close()

    def enter(self, resource):
        """Enters a context manager until the network ends."""
        if isinstance(resource, Capture):
            self._captures.append(resource)
        return self._stack.enter_context(resource)

    def share(self, path):
        """A copy that any user can read, even if the checkout is in a private directory."""
        copy = self.directory / "shared" / path.name
        if copy.exists():
            return copy
        copy.parent.mkdir(exist_ok=True)
        if path.is_dir():
            return shutil.copytree(path, copy, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(path, copy)
        return copy

    @functools.cached_property
    def library(self):
        """The library, where workers that have dropped their privileges can still load it."""
        self.share(build.RELAY)
        self.share(build.CIPHER)
        return self.share(build.LIBRARY)

    def host(self, name, daemon=False):
        """A host with only its loopback interface."""
        host = Host(self, name)
        self.hosts.append(host)
        self.defer(host.close)
        if daemon:
            host.start_daemon()
        return host

    def router(self, name="router"):
        router = self.host(name)
        router.sysctl("net.ipv4.ip_forward", 1)
        router.sysctl("net.ipv6.conf.all.forwarding", 1)
        return router

    def link(self, left, right, rtt=0, rule=None):
        """
        Joins two hosts, and returns their new interfaces. A host's first link is eth0, and its
        default route. `rtt` is in seconds; for `rule`, see Middlebox.
        """
        number = next(self._links)
        ends = []
        for end, host in enumerate((left, right), 1):
            ends.append(Interface(host, f"eth{len(host.interfaces)}", number, end))
            host.interfaces.append(ends[-1])

        if rtt or rule:
            self._join_through_wire(ends, rtt, rule)
        else:
            self._veth(left, ends[0].name, right, ends[1].name)
        ends[0].address(ends[1])
        ends[1].address(ends[0])
        wait_until(lambda: all(end.is_ready() for end in ends), "the link to come up")
        return ends

    def _veth(self, host, name, far_host, far_name):
        # With equal indexes at both ends, the kernel takes up to a second to notice the carrier.
        host.configure(
            f"link add {name} index {next(self._indexes)} type veth peer "
            f"name {far_name} index {next(self._indexes)} netns {far_host.namespace.path}"
        )

    def _join_through_wire(self, ends, rtt, rule):
        wire = self.host(f"wire{ends[0].link}")
        wire.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
        for end, port in zip(ends, ("left", "right")):
            self._veth(end.host, end.name, wire, port)
            end.host.configure(f"link set {end.name} up")
            wire.configure(f"link set {port} up")
            if rule:
                end.host.run(["ethtool", "--offload", end.name, "tx", "off"])
        if rule:
            self.middlebox = self.enter(Middlebox(wire, rule, rtt / 2))
        else:
            program = build.build_path("tests/harness/delay-line")
            wire.start([program, "left", "right", round(rtt / 2 * 1e6)]).wait_for_output("ready")

    def pair(self, daemons=True, **link):
        """Returns a client and a server on one link."""
        client, server = self.host("client"), self.host("server")
        self.link(client, server, **link)
        _start_daemons([client, server] if daemons else [])
        return client, server

    def routed(self, daemons=True, **link):
        """Returns a client, a router and a server. Keywords apply to the client's link."""
        client, router, server = self.host("client"), self.router(), self.host("server")
        self.link(client, router, **link)
        self.link(router, server)
        _start_daemons([client, server] if daemons else [])
        return client, router, server

    def evidence(self):
        """Titled texts that help to explain a failure."""
        texts = []
        for host in self.hosts:
            for process in host.processes[-20:]:
                texts.append((str(process), process.error_text[-3000:]))
            texts.append((f"{host.name}: INSPACE_LOG", host.log.path.read_text()[-3000:]))
        texts += [(capture.title, capture.timeline(limit=40)) for capture in self._captures]
        return [(title, text) for title, text in texts if text]


def _start_daemons(hosts):
    for daemon in [host.start_daemon(wait=False) for host in hosts]:
        daemon.wait_ready()

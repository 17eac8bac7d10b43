"""A client and a server host set up for one contender, and the proof that it was really used."""

import contextlib
import json
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from harness import Network, wait_until

from .results import HAPROXY, INSPACE, MPTCPIZE, PLAIN, Invalid, interleave

# The harness has no annotations.
Host = Any
Process = Any

Argv = Sequence[object]
Sample = TypeVar("Sample")

LOOPBACK, PORT = "127.0.0.1", 8000
CIPHER_SUITE = "TLS_AES_256_GCM_SHA384"  # inspace's cipher
PROCESSORS = sorted(os.sched_getaffinity(0))

HOP = """
global
    maxconn 1000
    nbthread 1
defaults
    mode tcp
    option splice-auto
    timeout connect 30s
    timeout client 30s
    timeout server 30s
listen hop
    bind :{port}
    server behind {behind} {header}
"""


@dataclass(frozen=True)
class Certificate:
    path: Path
    key: Path


class Rig:
    """Plain TCP, with no daemon anywhere."""

    inner_port = PORT
    certificate: Certificate | None = None  # if the programs are to use their own TLS

    def __init__(self, network: Network, rtt: float = 0) -> None:
        self.client, self.server = network.pair(daemons=False, rtt=rtt)
        self.address: str = self.server.ip()
        self.services: list[Process] = []
        self.variables: dict[str, str | None] = {"INSPACE_LOG": None}
        for host in self.client, self.server:
            # Otherwise the search for a free port slows each round more than the last.
            host.sysctl("net.ipv4.tcp_max_tw_buckets", 0)
        self.prepare()

    def prepare(self) -> None:
        pass

    def wrapper(self, host: Host) -> Argv:
        """What goes before a command."""
        return []

    def check(self, change: Counter[str]) -> bool:
        """Whether a trial that moved the counters so was this contender's."""
        return change["PassiveOpens"] > 0

    def counters(self) -> Counter[str]:
        return kernel_counters(self.server)

    @contextlib.contextmanager
    def on_processor_of(self, host: Host) -> Iterator[None]:
        """Each host has one processor, which its programs inherit."""
        os.sched_setaffinity(0, {PROCESSORS[0 if host is self.client else -1]})
        try:
            yield
        finally:
            os.sched_setaffinity(0, PROCESSORS)

    def start(self, host: Host, argv: Argv, outer: Sequence[object] = (), **popen: Any) -> Process:
        with self.on_processor_of(host):
            return host.start([*outer, *self.wrapper(host), *argv], env=self.variables, **popen)

    def start_daemon(self, host: Host) -> None:
        with self.on_processor_of(host):
            self.services.append(host.start_daemon())

    def unix_path(self) -> Path | None:
        """Where a server should listen if it can, in place of `inner_port`."""
        return None

    def serve(self, argv: Argv, path: Path | None = None,
              reads_proxy_header: bool = False) -> Process:
        """Starts a server that listens on `path`, or else on `inner_port`."""
        process = self.start(self.server, argv)
        self.services.append(process)
        if path:
            process.wait_until(path.exists, f"{process} to listen")
        else:
            process.wait_listening(self.inner_port)
        return process

    def run(self, argv: Argv) -> str:
        """Runs a client, and returns its output."""
        return str(self.start(self.client, argv).finish(timeout=120).text)

    @contextlib.contextmanager
    def proof(self) -> Iterator[None]:
        before = self.counters()
        yield
        change = self.counters() - before
        if not self.check(change):
            raise Invalid(f"the counters do not bear out {type(self).__name__}: {dict(change)}")


class Upgraded(Rig):
    """A connection that the daemon hands to the kernel is no passive open of the kernel's."""

    def prepare(self) -> None:
        self.variables["INSPACE_REQUIRE"] = "1"
        self.start_daemon(self.client)
        self.start_daemon(self.server)

    def wrapper(self, host: Host) -> Argv:
        return preloading(host)

    def serve(self, argv: Argv, path: Path | None = None,
              reads_proxy_header: bool = False) -> Process:
        process = super().serve(argv)
        wait_until(lambda: daemon_counters(self.server)["listeners"], "the listener's upgrade")
        return process

    def counters(self) -> Counter[str]:
        return super().counters() + daemon_counters(self.client) + daemon_counters(self.server)

    def check(self, change: Counter[str]) -> bool:
        return change["accepts_upgraded"] > 0 and change["PassiveOpens"] == 0


class Whitelisted(Upgraded):
    def prepare(self) -> None:
        super().prepare()
        self.client.inspace("whitelist", "add", self.server.endpoint(PORT))

    def check(self, change: Counter[str]) -> bool:
        return super().check(change) and change["lone_syn_us"] >= change["connects_upgraded"]


class Legacy(Rig):
    """Only the client has the library, and it tries the Dual Handshake."""

    def prepare(self) -> None:
        self.start_daemon(self.client)

    def wrapper(self, host: Host) -> Argv:
        return preloading(host) if host is self.client else []

    def counters(self) -> Counter[str]:
        return super().counters() + daemon_counters(self.client)

    def check(self, change: Counter[str]) -> bool:
        return change["connects_ordinary"] == change["PassiveOpens"] > 0


class KnownLegacy(Legacy):
    def prepare(self) -> None:
        super().prepare()
        self.client.inspace("whitelist", "add", "--state", "legacy", self.server.endpoint(PORT))

    def check(self, change: Counter[str]) -> bool:
        return change["PassiveOpens"] > 0 and change["connects_ordinary"] == 0


class Multipath(Rig):
    def wrapper(self, host: Host) -> Argv:
        return ["mptcpize", "run"]

    def check(self, change: Counter[str]) -> bool:
        """A load may end with a few handshakes unfinished."""
        offered = change["MPCapableSYNRX"] == change["PassiveOpens"]
        return offered and change["MPCapableACKRX"] > 0 and change["MPCapableFallbackACK"] == 0


class Proxy(Rig):
    """Something stands in front of the server, and reaches it by a Unix socket if it can."""

    inner_port = PORT + 1

    def start_proxy(self, behind: Path | None, reads_proxy_header: bool) -> None:
        raise NotImplementedError

    def unix_path(self) -> Path | None:
        return Path(self.server.new_path("server.sock"))

    def serve(self, argv: Argv, path: Path | None = None,
              reads_proxy_header: bool = False) -> Process:
        process = super().serve(argv, path)
        self.start_proxy(path, reads_proxy_header)
        return process


class Hop(Proxy):
    """haproxy on the server's host."""

    def start_proxy(self, behind: Path | None, reads_proxy_header: bool) -> None:
        config = self.server.new_path("haproxy.cfg")
        config.write_text(HOP.format(port=PORT, behind=behind or f"{LOOPBACK}:{self.inner_port}",
                                     header="send-proxy-v2" if reads_proxy_header else ""))
        self.services.append(self.start(self.server, ["haproxy", "-f", config]))
        self.services[-1].wait_listening(PORT)


EVERYONE = {PLAIN: Rig, INSPACE: Whitelisted, MPTCPIZE: Multipath, HAPROXY: Hop}


def preloading(host: Host) -> Argv:
    return ["env", f"LD_PRELOAD={host.network.library}"]


def kernel_counters(host: Host) -> Counter[str]:
    """Both files have a line of names and then a line of values for each protocol."""
    lines = (host.proc_net("snmp") + host.proc_net("netstat")).splitlines()
    counters: Counter[str] = Counter()
    for names, values in zip(lines[::2], lines[1::2]):
        if names.startswith(("Tcp:", "MPTcpExt:")):
            counters.update(dict(zip(names.split()[1:], map(int, values.split()[1:]))))
    return counters


def daemon_counters(host: Host) -> Counter[str]:
    return Counter(json.loads(host.inspace("status", "--json").text)["counters"])


def compare(kinds: dict[str, type[Rig]], serve: Callable[[Rig], object],
            trial: Callable[[Rig], Sample], rounds: int, rtt: float = 0) -> dict[str, list[Sample]]:
    """Gives each contender hosts of its own, and proves each of its trials."""
    def proved(rig: Rig) -> Sample:
        with rig.proof():
            return trial(rig)

    with contextlib.ExitStack() as stack:
        rigs = {name: kind(stack.enter_context(Network()), rtt) for name, kind in kinds.items()}
        for rig in rigs.values():
            serve(rig)
        samples = interleave({name: partial(proved, rig) for name, rig in rigs.items()}, rounds)
    return samples

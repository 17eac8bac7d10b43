"""What one read or write costs: on other descriptors, switched off, and framed."""

import signal
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from harness import wait_until

from . import programs
from .encrypting import Encrypted
from .results import INSPACE, PLAIN, Effort, Invalid, Row, limit
from .rig import PORT, Argv, Host, Rig, Whitelisted, compare, daemon_counters, preloading

SMALL, LARGE = 100, 16384
ROUNDS_PER_ROUND = 10  # these trials are short, and their target is tight


class Alone(Rig):
    """A process that talks to itself. The kernel's count of its octets is the proof."""

    def check(self, change: Counter[str]) -> bool:
        return True


class Framed(Alone):
    def prepare(self) -> None:
        self.variables["INSPACE_REQUIRE"] = "1"
        self.start_daemon(self.client)

    def wrapper(self, host: Host) -> Argv:
        return preloading(host)


class SwitchedOff(Framed):
    def prepare(self) -> None:
        super().prepare()
        self.variables["INSPACE_MODE"] = "handshake"


def serve_nothing(rig: Rig) -> None:
    pass


def over_loopback(rig: Rig, count: int, size: int) -> tuple[float, float]:
    """The seconds, and the octets beyond the payload, of one write and its read."""
    report = programs.load(rig, "socket", PORT, count, size)
    extra = report["octets"] / count - size
    if (extra > 0) != (type(rig) is Framed):
        raise Invalid(f"{type(rig).__name__} sent {extra} more octets with each write")
    return report["seconds"] / count, extra


def passing(effort: Effort) -> Iterator[Row]:
    """I/O on files, pipes and switched-off connections"""
    count, rounds = effort.scale(5000), effort.rounds * ROUNDS_PER_ROUND
    trials = {
        "a file": lambda rig: 2 * count / programs.load(rig, "file", count, SMALL)["seconds"],
        "a pipe": lambda rig: 2 * count / programs.load(rig, "pipe", count, SMALL)["seconds"],
        "a switched-off connection": lambda rig: 2 / over_loopback(rig, count, SMALL)[0],
    }
    for title, trial in trials.items():
        samples = compare({PLAIN: Alone, INSPACE: SwitchedOff}, serve_nothing, trial, rounds)
        yield Row("rate", f"I/O on {title}", "calls/s", samples, 0.98, 1.00)


def framing(effort: Effort) -> Iterator[Row]:
    """The processing and traffic overhead of a frame"""
    count = effort.scale(5000)
    for size in SMALL, LARGE:
        samples = compare({PLAIN: Alone, INSPACE: Framed}, serve_nothing,
                          lambda rig: over_loopback(rig, count, size), effort.rounds * 3)
        title = f"Write and read {size:,} octets"
        yield Row("cost", title, "µs", {
            name: [seconds * 1e6 for seconds, _ in own] for name, own in samples.items()})
        yield Row("cost", title, "octets", {
            name: [size + extra for _, extra in own] for name, own in samples.items()})


def system_calls(report: Path) -> int:
    """From the last line of strace's summary."""
    return int(report.read_text().splitlines()[-1].split()[0])


def trace_exchanges(rig: Rig, count: int) -> tuple[int, int]:
    """All the system calls of a client and of a server that make `count` exchanges."""
    reports = [host.new_path("strace") for host in (rig.client, rig.server)]
    tracers = [["strace", "--summary-only", "--summary-columns", "calls", "--output", report]
               for report in reports]
    server = rig.start(rig.server, programs.load_command("serve", PORT), [*tracers[1], "-I", 2])
    server.wait_until(lambda: daemon_counters(rig.server)["listeners"], "the listener's upgrade")
    client = programs.load_command("exchange", rig.address, PORT, count)
    rig.start(rig.client, client, tracers[0]).finish()
    server.stop(signal.SIGTERM)
    wait_until(lambda: not daemon_counters(rig.server)["listeners"], "the server to end")
    return system_calls(reports[0]), system_calls(reports[1])


def syscalls(effort: Effort) -> Iterator[Row]:
    """System calls for each small call, framed and encrypted"""
    count = effort.scale(4000)

    def trial(rig: Rig) -> list[int]:
        """The difference of two runs leaves out starting and ending."""
        short, long = trace_exchanges(rig, count), trace_exchanges(rig, 2 * count)
        return [more - fewer for fewer, more in zip(short, long)]

    kinds: dict[str, type[Rig]] = {
        "System calls": Whitelisted, "Encrypted: system calls": Encrypted}
    for title, [[client, server]] in compare(kinds, serve_nothing, trial, 1).items():
        yield limit(f"{title} for a blocking write or read", "", [client / count / 2], 1)
        yield limit(f"{title} for an epoll_wait, read or write", "", [server / count / 3], 1)

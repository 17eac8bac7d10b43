"""What opening a connection costs: delay on a long path, processor time and traffic."""

from collections import Counter
from collections.abc import Iterator

from harness import wait_until

from . import programs
from .encrypting import Encrypted
from .rates import LONG_RTT
from .results import INSPACE, PLAIN, Effort, Row, limit
from .rig import PORT, KnownLegacy, Legacy, Rig, Upgraded, Whitelisted, compare
from .usage import processor_seconds

# The server's further addresses, so that each connection can be a first contact.
FIRST_ADDRESS, ADDRESSES = "198.18.128.1", "198.18.128.0/17"
ETHERNET_HEADER = 14


class FirstContact(Upgraded):
    def check(self, change: Counter[str]) -> bool:
        return super().check(change) and change["lone_syn_us"] == 0


CASES: dict[str, type[Rig]] = {
    "whitelisted server": Whitelisted,
    "upgraded server, first contact": FirstContact,
    "legacy server, first contact": Legacy,
    "known legacy server": KnownLegacy,
    "encrypted": Encrypted,
}


def serve(rig: Rig) -> None:
    rig.server.configure(f"route add local {ADDRESSES} dev lo")
    programs.serve_echo(rig)


def visit(rig: Rig, count: int) -> dict[str, float]:
    if type(rig) not in (FirstContact, Legacy):
        return programs.load(rig, "visit", rig.address, PORT, count)
    rig.client.inspace("whitelist", "flush")
    return programs.load(rig, "tour", FIRST_ADDRESS, PORT, count)


def delay(effort: Effort) -> Iterator[Row]:
    """The time that connect takes over a round trip of 40 ms"""
    count = effort.scale(3)
    samples = compare({PLAIN: Rig} | CASES, serve, lambda rig: visit(rig, count),
                      effort.rounds * 2, LONG_RTT)

    def added(title: str, field: str, unit: float) -> list[float]:
        return [(own[field] - plain[field]) / count / unit
                for own, plain in zip(samples[title], samples[PLAIN])]

    for title, kind in CASES.items():
        yield limit(f"Added to connect at 40 ms: {title}", "ms",
                    added(title, "connect_seconds", 0.001), 1.5 if kind is Encrypted else 1)
    yield limit("Added to the first reply at 40 ms: encrypted", "ms",
                added("encrypted", "reply_seconds", 0.001), None)
    yield limit("Round trips added to the first reply: encrypted", "",
                [round(trips) for trips in added("encrypted", "reply_seconds", LONG_RTT)], 0)


def usage(rig: Rig) -> dict[str, float]:
    """So far, in both directions and on both hosts, once the last connection has closed."""
    wait_until(lambda: rig.counters()["CurrEstab"] == 0, "the connections to close")
    [line] = [line for line in rig.client.proc_net("dev").splitlines() if "eth0:" in line]
    fields = [int(field) for field in line.partition(":")[2].split()]
    packets = fields[1] + fields[9]
    return {
        "µs": sum(processor_seconds(service.pid) for service in rig.services) * 1e6,
        "packets": packets,
        "octets": fields[0] + fields[8] - packets * ETHERNET_HEADER,
    }


def opening(effort: Effort) -> Iterator[Row]:
    """The processing and traffic overhead of a handshake"""
    count = effort.scale(2000)

    def trial(rig: Rig) -> dict[str, float]:
        before = usage(rig)
        before["µs"] -= visit(rig, count)["processor_seconds"] * 1e6
        return {unit: (total - before[unit]) / count for unit, total in usage(rig).items()}

    samples = compare({PLAIN: Rig} | CASES, serve, trial, effort.rounds)
    for title in CASES:
        for unit in samples[PLAIN][0]:
            yield Row("cost", f"Connection: {title}", unit, {
                PLAIN: [sample[unit] for sample in samples[PLAIN]],
                INSPACE: [sample[unit] for sample in samples[title]],
            })

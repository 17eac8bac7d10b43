"""Many open connections, and a large whitelist."""

import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

from harness import build_path

from . import programs, usage
from .results import INSPACE, PLAIN, Effort, Row, limit
from .rig import PORT, Process, Rig, Whitelisted, compare

FLAT = 1.25  # the most that a figure for each item may grow when there are ten times as many
STEPS = 10


@dataclass
class Step:
    """After another batch of connections. The lists have the client and then the server."""

    seconds: float
    memory: list[int]
    descriptors: list[int]


def open_more(rig: Rig, client: Process, server: Process, count: int) -> Step:
    lines = client.text.count("\n")
    client.stdin.write(f"{count}\n".encode())
    client.wait_until(lambda: client.text.count("\n") > lines, f"{count} more connections")
    ends = [[process.pid for process in (program, program.host.daemon) if process]
            for program in (client, server)]
    return Step(json.loads(client.text.splitlines()[-1])["seconds"],
                [sum(map(usage.own_memory, pids)) for pids in ends],
                [sum(map(usage.descriptors, pids)) for pids in ends])


def fill(rig: Rig, batch: int) -> list[Step]:
    """The first step has one connection, so that what is paid only once is left out."""
    server = programs.serve_echo(rig)
    client = rig.start(rig.client, programs.load_command("hold", rig.address, PORT),
                       stdin=subprocess.PIPE, bufsize=0)
    steps = [open_more(rig, client, server, count) for count in [1] + [batch] * STEPS]
    client.stop()
    server.stop()
    return steps


def connections(effort: Effort) -> Iterator[Row]:
    """Memory, descriptors and time, from 1,000 to 10,000 open connections"""
    batch = effort.scale(1000)
    total = batch * STEPS
    samples = compare({PLAIN: Rig, INSPACE: Whitelisted}, lambda rig: None,
                      lambda rig: fill(rig, batch), (effort.rounds + 1) // 2)
    rounds = list(zip(samples[INSPACE], samples[PLAIN]))

    def extra(field: str, step: int) -> list[float]:
        """For each connection, at the end that pays more."""
        def growth(steps: list[Step], end: int) -> int:
            return int(getattr(steps[step], field)[end] - getattr(steps[0], field)[end])

        return [max(growth(own, end) - growth(plain, end) for end in (0, 1)) / (step * batch)
                for own, plain in rounds]

    for step in 1, STEPS:
        yield limit(f"Memory for each of {step * batch:,} connections", "octets",
                    extra("memory", step), 1024)
    yield limit(f"Extra descriptors for each of {total:,}", "", extra("descriptors", STEPS), 0)
    yield limit(f"Time to open the last {batch:,} over the first", "×",
                [own[-1].seconds / own[1].seconds for own, _ in rounds], FLAT)


def whitelist(effort: Effort) -> Iterator[Row]:
    """Lookups among 100,000 and a million whitelist entries"""
    sizes = effort.scale(100_000), effort.scale(1_000_000)
    command = [build_path("tests/bench/whitelist-lookup"), *map(str, sizes)]
    runs = [[json.loads(line) for line in subprocess.check_output(command).splitlines()]
            for _ in range((effort.rounds + 3) // 4)]
    for title, field, unit in (
        ("lookup of a busy server", "hot_lookup_ns", "ns"),
        ("lookup of any server", "lookup_ns", "ns"),
        ("memory for each entry", "bytes_per_entry", "octets"),
    ):
        yield limit(f"Whitelist of {sizes[1]:,}: {title}", unit,
                    [large[field] for _, large in runs], None)
        yield limit(f"The same over that at {sizes[0]:,}", "×",
                    [large[field] / small[field] for small, large in runs], FLAT)

"""Many open connections, and a large whitelist."""

import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass

from harness import build_path

from . import programs, usage
from .encrypting import Encrypted
from .results import PLAIN, Effort, Row, limit
from .rig import PORT, Process, Rig, Whitelisted, compare

FLAT = 1.25  # the most that a figure for each item may grow when there are ten times as many
STEPS, WARM_UP = 10, 100


@dataclass
class Step:
    """After another batch of connections. The lists have the client and then the server."""

    seconds: float
    memory: list[int]
    descriptors: list[int]


Rounds = list[tuple[list[Step], list[Step]]]  # inspace's steps and plain TCP's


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
    """Growth is counted from the first step, so that what is paid only once is left out."""
    server = programs.serve_echo(rig)
    client = rig.start(rig.client, programs.load_command("hold", rig.address, PORT),
                       stdin=subprocess.PIPE, bufsize=0)
    steps = [open_more(rig, client, server, count) for count in [WARM_UP] + [batch] * STEPS]
    client.stop()
    server.stop()
    return steps


def extra(rounds: Rounds, field: str, step: int, batch: int) -> list[float]:
    """Beyond plain TCP's, for each connection, at the end that pays more."""
    def growth(steps: list[Step], end: int) -> int:
        return int(getattr(steps[step], field)[end] - getattr(steps[0], field)[end])

    return [max(growth(own, end) - growth(plain, end) for end in (0, 1)) / (step * batch)
            for own, plain in rounds]


def connections(effort: Effort) -> Iterator[Row]:
    """Memory, descriptors and time, from 1,000 to 10,000 idle connections"""
    batch = effort.scale(1000)
    samples = compare({PLAIN: Rig, "connections": Whitelisted, "encrypted connections": Encrypted},
                      lambda rig: None, lambda rig: fill(rig, batch), (effort.rounds + 2) // 3)
    for which, most_memory in ("connections", 1024), ("encrypted connections", 2048):
        rounds = list(zip(samples[which], samples[PLAIN]))
        for step in 1, STEPS:
            each = f"for each of {step * batch:,} {which}"
            yield limit(f"Memory {each}", "octets", extra(rounds, "memory", step, batch),
                        most_memory)
            yield limit(f"Extra descriptors {each}", "",
                        extra(rounds, "descriptors", step, batch), 0)
        yield limit(f"Time to open the last {batch:,} {which} over the first", "×",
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

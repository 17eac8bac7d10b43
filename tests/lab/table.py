"""
Runs the lab and rewrites the table in docs/middleboxes.md:

    cd tests && /usr/bin/python3 -m lab.table
"""

import collections
import re
import statistics

from harness import Network, build, daemon, namespace
from lab import probes
from lab.paths import CASES

DOCUMENT = build.SOURCE / "docs/middleboxes.md"
HEADINGS = ["Path", "First connection", "Delay", "Second connection", "Delay", "Outer option",
            "MPTCP"]
TRIALS = 7


def on_fresh_path(case, seed, probe, *arguments):
    with Network() as net:
        return probe(case.build(net, seed), *arguments)


def comparisons(case):
    """The cells for an Outer option and for MPTCP."""
    outer = on_fresh_path(case, 0, probes.outer_option_survives)
    multipath = on_fresh_path(case, 0, probes.multipath_survives, case)
    return ["arrives" if outer else "lost", "works" if multipath else "falls back"]


def summary(visits, baseline):
    tally = collections.Counter(visit.outcome for visit in visits).most_common()
    outcome = ", ".join(f"{name} ({count})" if tally[1:] else name for name, count in tally)
    times = [visit.seconds for visit in visits if visit.seconds]
    if not times:
        return [outcome, ""]
    return [outcome, f"{round((statistics.median(times) - baseline) * 1000):+} ms"]


def row(case):
    plain, runs = [], []
    for seed in range(TRIALS):
        plain.append(on_fresh_path(case, seed, probes.plain_tcp, case).seconds)
        runs.append(on_fresh_path(case, seed, probes.inner_space, case, 2))
    first, second = (summary(visits, statistics.median(plain)) for visits in zip(*runs))
    return [case.name, *first, *second, *comparisons(case)]


def published_rows():
    lines = re.findall(r"^\|(.*)\|$", DOCUMENT.read_text(), re.MULTILINE)
    rows = [[cell.strip() for cell in line.split("|")] for line in lines]
    return {cells[0]: cells for cells in rows if len(cells) == len(HEADINGS)}


def main():
    namespace.isolate()
    daemon.Daemon.favoured = True
    lines = [f"| {' | '.join(HEADINGS)} |", "|---|---|--:|---|--:|---|---|"]
    for case in CASES:
        lines.append(f"| {' | '.join(row(case))} |")
        print(lines[-1], flush=True)
    table = re.compile(r"^\| Path \| First.*\n(\|.*\n)*", re.MULTILINE)
    DOCUMENT.write_text(table.sub("\n".join(lines) + "\n", DOCUMENT.read_text()))


if __name__ == "__main__":
    main()

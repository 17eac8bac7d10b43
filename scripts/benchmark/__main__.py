"""Chooses measures, runs them, and shows and keeps their rows."""

import argparse
import json
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import build, namespace

from . import calls, handshakes, page, rates, scale
from .results import Effort, Invalid, Row
from .tables import LAYOUTS, table, targets

MEASURES: dict[str, Callable[[Effort], Iterator[Row]]] = {
    measure.__name__.replace("_", "-"): measure for measure in (
        rates.bulk, rates.nginx, rates.redis, rates.legacy, rates.upgraded, calls.passing,
        rates.distance, rates.bystander, rates.encrypted_bulk, rates.encrypted_nginx,
        rates.encrypted_redis, rates.encrypted_new, handshakes.delay, calls.syscalls,
        scale.connections, scale.whitelist, handshakes.opening, calls.framing,
    )
}
ROUNDS, ROUNDS_MAX = 9, 1000
KEPT = ("kind", "title", "unit", "samples")  # what the page is made from


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:16} {measure.__doc__}" for name, measure in MEASURES.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench", formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Measures inspace beside plain TCP and its peers, with and without encryption.",
        epilog=f"measures:\n{listing}\n\n"
               "The exit status is 1 if a measure could not be taken, but 0 for a missed target.")
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help="all, if none is named")
    parser.add_argument("--rounds", type=int, metavar="N", help=f"{ROUNDS} by default")
    parser.add_argument("--quick", action="store_true",
                        help="one round of small loads, to see that the measures work")
    parser.add_argument("--update", action="store_true",
                        help="rewrite the page's tables and chart from each measure's last run")
    parser.add_argument("--page", type=Path, default=build.SOURCE / "docs/performance.md",
                        metavar="FILE", help="docs/performance.md by default")
    parser.add_argument("--samples", type=Path, default=build.BUILD / "samples", metavar="DIR",
                        help="where each measure's last run is kept, as JSON")
    arguments = parser.parse_args()
    for name in arguments.measures:
        if name not in MEASURES:
            parser.error(f"'{name}' is not a measure: choose from {', '.join(MEASURES)}")
    if arguments.rounds is None:
        arguments.rounds = 1 if arguments.quick else ROUNDS
    if not 1 <= arguments.rounds <= ROUNDS_MAX:
        parser.error(f"--rounds must be from 1 to {ROUNDS_MAX}")
    return arguments


def take(name: str, effort: Effort, samples: Path) -> list[Row]:
    """No rows if it fails, and the other measures still run."""
    file = samples / f"{name}.json"
    file.unlink(missing_ok=True)
    print(f"{name}: ", end="", file=sys.stderr, flush=True)
    start = time.monotonic()
    try:
        rows = list(MEASURES[name](effort))
    except (Invalid, AssertionError, OSError) as error:  # the harness raises the last two
        print(f"failed: {error}", file=sys.stderr)
        return []
    print(f"{time.monotonic() - start:.0f} s", file=sys.stderr)
    file.write_text(json.dumps([{field: getattr(row, field) for field in KEPT} for row in rows]))
    return rows


def update(path: Path, samples: Path) -> None:
    files = [samples / f"{name}.json" for name in MEASURES]
    if missing := [file.stem for file in files if not file.exists()]:
        sys.exit(f"bench: {path} is unchanged, for want of: {' '.join(missing)}")
    page.update(path, [Row(**row) for file in files for row in json.loads(file.read_text())])


def main() -> None:
    arguments = parse_arguments()
    effort = Effort(arguments.rounds, arguments.quick)
    for how in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(how, lambda number, _: sys.exit(128 + number))
    try:
        namespace.isolate()
        arguments.samples.mkdir(exist_ok=True)
        taken = [take(name, effort, arguments.samples) for name in arguments.measures or MEASURES]
        rows = [row for each in taken for row in each]
        for kind in LAYOUTS:
            if text := table(kind, rows):
                print(f"\n{text}")
        print(f"\n{targets(rows)}", file=sys.stderr)
        if arguments.update:
            update(arguments.page, arguments.samples)
    except (OSError, ValueError) as error:
        sys.exit(f"bench: {error}")
    sys.exit(0 if all(taken) else 1)


main()

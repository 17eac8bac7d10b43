"""
Holds the product's #includes to the tables of docs/architecture.md.

A row with a list of folders in its last cell is a top-level folder, and may include only those.
The other rows are layers, from the top down: within one top-level folder, a layer may include
only the rows below it. No folders may include one another in a circle, nor more than three modules.
"""

import re
import sys
from collections.abc import Callable, Iterator
from os.path import dirname
from pathlib import Path

MANUAL = Path("docs/architecture.md")
LARGEST_CIRCLE = 3
INCLUDE = re.compile(r'^#include "(.*/.*)"', re.MULTILINE)

Graph = dict[str, set[str]]


def top(path: str) -> str:
    return path.partition("/")[0] + "/"


class Order:
    def __init__(self, manual: str) -> None:
        self.may_include: Graph = {}
        self.layers: list[str] = []
        for path, rest in re.findall(r"^\| `(\w+/[\w./]*)` \|(.*)\|$", manual, re.MULTILINE):
            if path == top(path):
                self.may_include[path] = set(re.findall(r"`(\w+/)`", rest.rpartition("|")[2]))
            else:
                self.layers.append(path)

    def is_layered(self, path: str) -> bool:
        return any(top(layer) == top(path) for layer in self.layers)

    def layer(self, path: str) -> str | None:
        """A row for a .c file stands for its header too."""
        rows = [row for row in self.layers if re.sub(r"\.h$", ".c", path).startswith(row)]
        return max(rows, key=len) if rows else None

    def allows(self, source: str, header: str) -> bool:
        if top(source) != top(header):
            return top(header) in self.may_include[top(source)]
        upper, lower = self.layer(source), self.layer(header)
        return not upper or not lower or self.layers.index(upper) <= self.layers.index(lower)


def reachable(graph: Graph, start: str) -> set[str]:
    seen, pending = {start}, [start]
    while pending:
        found = graph.get(pending.pop(), set()) - seen
        seen |= found
        pending += found
    return seen


def circles(includes: Graph, part_of: Callable[[str], str]) -> set[frozenset[str]]:
    parts: Graph = {}
    for source, headers in includes.items():
        parts.setdefault(part_of(source), set()).update(map(part_of, headers))
    reach = {part: reachable(parts, part) for part in parts}
    return {frozenset(other for other in reach[part] if part in reach.get(other, ()))
            for part in parts}


def complaints(root: Path) -> Iterator[str]:
    order = Order((root / MANUAL).read_text())
    includes = {
        str(file.relative_to(root)): set(INCLUDE.findall(file.read_text()))
        for folder in order.may_include for file in sorted((root / folder).rglob("*.[ch]"))
    }
    for row in [*order.may_include, *order.layers]:
        if not (root / row).exists():
            yield f"{MANUAL}: {row} does not exist"
    for source, headers in includes.items():
        if order.is_layered(source) and not order.layer(source):
            yield f"{source}: is in no layer of {MANUAL}"
        for header in sorted(headers):
            if not order.allows(source, header):
                yield f"{source}: may not include {header}, which is not below it in {MANUAL}"
    for name, part_of, most in (("modules", lambda path: path[:-2], LARGEST_CIRCLE),
                                ("folders", lambda path: order.layer(path) or dirname(path), 1)):
        for circle in circles(includes, part_of):
            if len(circle) > most:
                yield f"these {name} include one another in a circle: {' '.join(sorted(circle))}"


if __name__ == "__main__":
    sys.exit("\n".join(complaints(Path(sys.argv[1]))) or None)

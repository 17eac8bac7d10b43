"""Rows as tables, in Markdown that also reads well on a terminal."""

from collections.abc import Callable

from .results import CONTENDERS, INSPACE, PLAIN, BestPeer, Row, Summary, Target


def figure(value: float) -> str:
    size = abs(value)
    whole = size >= 100 or abs(value - round(value)) < 0.005
    return f"{round(value):,}" if whole else f"{value:.{1 if size >= 20 else 2}f}"


def quantity(value: float, unit: str) -> str:
    return f"{figure(value)} {unit}".strip()


def spread(summary: Summary, show: Callable[[float], str] = figure) -> str:
    low, high = show(summary.low), show(summary.high)
    return "" if low == high else f" ({low} to {high})"


def ratio(row: Row, contender: str) -> str:
    if contender not in row.samples:
        return ""
    summary = row.ratio(contender)
    return f"{summary.median:.2f} ±{(summary.high - summary.low) / 2:.2f}"


def rate_cells(row: Row) -> list[str]:
    plain = row.summary(PLAIN)
    rounded = float(f"{plain.median:.3g}")
    return [
        row.title,
        f"{quantity(rounded, row.unit)} ±{(plain.high - plain.low) / 2 / plain.median:.0%}",
        *(ratio(row, contender) for contender in CONTENDERS[row.kind]),
    ]


def limit_cells(row: Row) -> list[str]:
    own = row.summary(INSPACE)
    return [row.title, quantity(own.median, row.unit) + spread(own)]


def cost_cells(row: Row) -> list[str]:
    plain, own = row.summary(PLAIN).median, row.summary(INSPACE).median
    added = Summary.of([a - b for a, b in zip(row.samples[INSPACE], row.samples[PLAIN])])
    return [row.title, row.unit, figure(plain), figure(own), figure(added.median) + spread(added)]


LAYOUTS: dict[str, tuple[list[str], Callable[[Row], list[str]]]] = {
    **{kind: (["Measure", "Plain TCP", *names], rate_cells) for kind, names in CONTENDERS.items()},
    "limit": (["Measure", INSPACE], limit_cells),
    "cost": (["Work", "Unit", "Plain TCP", INSPACE, "Added"], cost_cells),
}


def table(kind: str, rows: list[Row]) -> str:
    """Empty if no row is of this kind."""
    headings, cells = LAYOUTS[kind]
    body = [cells(row) for row in rows if row.kind == kind]
    if not body:
        return ""
    for line, above in reversed(list(zip(body[1:], body))):
        if line[0] == above[0] and kind == "cost":
            line[0] = ""
    return markdown(headings, body)


def target(row: Row, which: Target) -> str:
    level = row.level(which)
    if level is None:
        return ""
    basis = f" ({which.times:g} × {row.best_peer()})" if isinstance(which, BestPeer) else ""
    return figure(level) + basis


def targets(rows: list[Row]) -> str:
    """For whoever runs the benchmark. The manual has only the figures."""
    body = [
        [row.title,
         ratio(row, INSPACE) if row.kind in CONTENDERS else figure(row.summary(INSPACE).median),
         target(row, row.must), target(row, row.aim), row.verdict()]
        for row in rows if row.must is not None
    ]
    return markdown(["Target", INSPACE, "Must", "Aim", "Result"], body) if body else ""


def markdown(headings: list[str], body: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(headings, *body)]
    lines = [headings, ["-" * width for width in widths], *body]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)

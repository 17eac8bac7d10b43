"""The ratios as an SVG bar chart, with its own background so that it suits any page."""

from collections.abc import Iterator
from html import escape

from .results import CONTENDERS, HAPROXY, INSPACE, MPTCPIZE, OWN_TLS, SPIPED, STUNNEL, Row

HEADINGS = {"encrypted": "Encrypted, as a ratio to plain TCP", "rate": "Not encrypted"}
COLOURS = {INSPACE: "#0b6bcb", MPTCPIZE: "#e0a030", HAPROXY: "#9aa3ad",
           OWN_TLS: "#2f9e6e", STUNNEL: "#c8553d", SPIPED: "#8e6bbf"}
INK, GRID = "#1f2328", "#e1e4e8"
WIDTH, LEFT, RIGHT, TOP, BOTTOM = 860, 290, 60, 64, 32
BAR, GAP = 14, 12
SCALE_END = 1.25


def x_of(ratio: float) -> float:
    return round(LEFT + min(ratio, SCALE_END) / SCALE_END * (WIDTH - LEFT - RIGHT), 1)


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" {attributes}>{escape(words)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, colour: str, width: int = 1) -> str:
    return f'<path d="M{x1:g} {y1:g}L{x2:g} {y2:g}" stroke="{colour}" stroke-width="{width}"/>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{height:g}" fill="{colour}"/>'


def bars_of(row: Row) -> list[str]:
    return [contender for contender in CONTENDERS[row.kind] if contender in row.samples]


def draw_row(row: Row, top: int) -> Iterator[str]:
    yield text(LEFT - 10, top + BAR - 3, row.title, 'text-anchor="end"')
    for index, contender in enumerate(bars_of(row)):
        ratio, y = row.ratio(contender), top + index * BAR
        middle = y + (BAR - 2) / 2
        yield box(LEFT, y, x_of(ratio.median) - LEFT, BAR - 2, COLOURS[contender])
        yield line(x_of(ratio.low), middle, x_of(ratio.high), middle, INK)
        weight = "bold" if contender == INSPACE else "normal"
        yield text(WIDTH - RIGHT + 12, y + BAR - 3, f"{ratio.median:.2f}",
                   f'font-size="11" font-weight="{weight}"')


def draw_legend(kind: str, top: int) -> Iterator[str]:
    yield text(16, top + 26, HEADINGS[kind], 'font-size="15" font-weight="bold"')
    x = LEFT
    for contender in CONTENDERS[kind]:
        yield box(x, top + 36, 12, 12, COLOURS[contender])
        yield text(x + 17, top + 46, contender)
        x += 95
    yield line(x, top + 42, x + 18, top + 42, INK)
    yield text(x + 24, top + 46, "quartiles")


def draw_scale(top: int, bottom: int) -> Iterator[str]:
    for ratio in 0, 0.25, 0.5, 0.75, 1:
        yield line(x_of(ratio), top - 6, x_of(ratio), bottom, INK if ratio == 1 else GRID)
        yield text(x_of(ratio), bottom + 16, f"{ratio:g}", 'text-anchor="middle"')


def chart(rows: list[Row]) -> str:
    shapes: list[str] = []
    height = 0
    for kind in HEADINGS:
        bars: list[str] = []
        y = height + TOP
        for row in rows:
            if row.kind == kind:
                bars += draw_row(row, y)
                y += len(bars_of(row)) * BAR + GAP
        shapes += [*draw_legend(kind, height), *draw_scale(height + TOP, y), *bars]
        height = y + BOTTOM
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" fill="{INK}">',
        box(0, 0, WIDTH, height, "#fff"), *shapes, "</svg>\n",
    ])

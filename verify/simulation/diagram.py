"""A space-time diagram of a run, as SVG: a line for each process, and time from left to right."""

from collections.abc import Iterator
from html import escape
from itertools import pairwise
from typing import Final

from rla.core.cluster.protocol.configuration import ClusterView
from rla.verify.simulation.configurations import describe, host
from rla.verify.simulation.plan import Traffic
from rla.verify.simulation.trace import Flight, Span, Trace

_INK: Final = "#1f2328"
_ALARM: Final = "#cf222e"
_TRAFFIC: Final[dict[Traffic, tuple[str, str]]] = {
    "write": ("#d9600b", "request with a change"),
    "read": ("#0969da", "request without"),
    "response": ("#8c959f", "response"),
    "commit": ("#1a7f37", "commit"),
    "transfer": ("#8250df", "transfer or anti-entropy"),
    "gossip": ("#bf9b00", "news of a view"),
}
_BANDS: Final = ("#b6d9fc", "#b4e8bf", "#f7c6e0", "#d9c8f7", "#a8e6e2", "#fcd2ae")
_PENDING: Final = "#fbe58a"

_LEFT: Final = 72
_TOP: Final = 44
_LANE: Final = 54
_ROW: Final = 14  # of labels
_CHARACTER: Final = 6.4
_STEP: Final = 4.5  # between one event and the next
_LEAST_WIDTH: Final = 860


def draw(trace: Trace, title: str) -> str:
    layout = _Canvas(trace)
    body = [
        _text(12, 24, title, size=15, weight="bold"),
        *layout.axis(),
        *(part for node in layout.y for part in layout.lane(node)),
        *map(layout.flight, trace.flights),
        *layout.calls(),
        *(_symbol(what, layout.x[time], layout.y[node]) for node, time, what in trace.milestones),
    ]
    legend, height = layout.legend()
    arrowheads = "".join(
        f'<marker id="{traffic}" viewBox="0 0 6 6" refX="6" refY="3" markerWidth="5" '
        f'markerHeight="5" orient="auto"><path d="M0 0L6 3L0 6z" fill="{colour}"/></marker>'
        for traffic, (colour, _) in _TRAFFIC.items()
    )
    width = layout.right + 16
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height:.0f}" '
            f'viewBox="0 0 {width:.0f} {height:.0f}" font-family="sans-serif" fill="{_INK}">',
            f"<title>{escape(title)}</title><defs>{arrowheads}</defs>",
            '<rect width="100%" height="100%" fill="white"/>',
            *body,
            *legend,
            "</svg>\n",
        ]
    )


class _Canvas:
    """Events are spaced evenly, in order. To scale, a few pauses would take up all the room."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        times = {0.0, *(milestone.time for milestone in trace.milestones)}
        times.update(time for call in trace.calls for time in (call.start, call.end))
        times.update(f.sent if f.arrived is None else f.arrived for f in trace.flights)
        times.update(flight.sent for flight in trace.flights)
        times.update(time for views in trace.views.values() for time, _ in views)
        step = max(_STEP, (_LEAST_WIDTH - _LEFT - 16) / len(times))
        self.x = {time: _LEFT + rank * step for rank, time in enumerate(sorted(times))}
        self.right = _LEFT + len(times) * step

        nodes = {call.node for call in trace.calls} | {
            milestone.node for milestone in trace.milestones
        }
        nodes.update(node for flight in trace.flights for node in flight[:2])
        clients = sorted(nodes.difference(trace.replicas))
        # Clients on both sides of the replicas, so that fewer messages cross other lines.
        above = clients[: len(clients) // 2]
        self.y: dict[str, float] = {}
        self.labels: list[tuple[Span, float, float]] = []
        y = float(_TOP)
        for node in [*above, *trace.replicas, *clients[len(above) :]]:
            rows = self._label_rows(node)
            depth = _ROW * len(rows)
            self.y[node] = line = y + (depth + 8 if node in above else 8)
            for number, row in enumerate(rows):
                offset = -9 - _ROW * number if node in above else 17 + _ROW * number
                self.labels += [(call, x, line + offset) for call, x in row]
            y += _LANE + max(0, depth - _ROW) + (_ROW if node in above else 0)
        self.bottom = y - _LANE / 3

        views = sorted(
            (pair for views in trace.views.values() for pair in views), key=lambda pair: pair[0]
        )
        committed = dict.fromkeys(view.committed for _, view in views)
        self.colours = {
            configuration: _BANDS[n % len(_BANDS)] for n, configuration in enumerate(committed)
        }

    def _label_rows(self, node: str) -> list[list[tuple[Span, float]]]:
        rows: list[list[tuple[Span, float]]] = []
        for call in sorted(call for call in self.trace.calls if call.node == node):
            x = min(self.x[call.start], self.right - _width(call.label))
            free = (row for row in rows if row[-1][1] + _width(row[-1][0].label) <= x)
            if (row := next(free, None)) is None:
                rows.append(row := [])
            row.append((call, x))
        return rows

    def axis(self) -> Iterator[str]:
        last = -1000.0
        for time, x in self.x.items():
            if x - last >= 140 and x < self.right - 50:
                last = x
                yield _line(x, _TOP - 6, x, self.bottom + 14, "#e6e9ed")
                yield _text(x + 3, self.bottom + 14, f"{1000 * time:.1f} ms", size=10)

    def lane(self, node: str) -> Iterator[str]:
        y = self.y[node]
        yield _text(12, y + 4, host(node), size=12, weight="bold")
        changes: list[tuple[float, ClusterView | str]] = [*self.trace.views.get(node, ())]
        changes += [(m.time, m.what) for m in self.trace.milestones if m.node == node]
        changes.sort(key=lambda change: change[0])
        edges = [*(self.x[time] for time, _ in changes), self.right]
        view, up, bands = None, True, list[tuple[float, float, tuple[str, bool]]]()
        for (_, change), (left, right) in zip(changes, pairwise(edges), strict=True):
            if not isinstance(change, str):
                view = change
            elif change in ("wipe", "restart"):
                view, up = None, True
            elif change in ("down", "up"):
                up = change == "up"
            if view and up:
                look = self.colours[view.committed], bool(view.pending)
                if bands and bands[-1][1:] == (left, look):
                    left = bands.pop()[0]
                bands.append((left, right, look))
        for left, right, (colour, pending) in bands:
            yield _box(left, y - 7, right - left, 14, colour)
            if pending:
                yield _box(left, y, right - left, 7, _PENDING)
        yield _line(_LEFT, y, self.right, y, "#6e7781")

    def flight(self, flight: Flight) -> str:
        colour, x = _TRAFFIC[flight.traffic][0], self.x[flight.sent]
        start, end = self.y[flight.sender], self.y[flight.receiver]
        if flight.arrived is None:
            return _lost(x, start, x + 10, start + 0.6 * (end - start), colour)
        return _line(x, start, self.x[flight.arrived], end, colour, arrow=flight.traffic)

    def calls(self) -> Iterator[str]:
        for call, x, y in self.labels:
            left, right = self.x[call.start], self.x[call.end]
            yield _box(left, self.y[call.node] - 2, max(2, right - left - 2), 4, _INK)
            # A box, and not a white outline: some renderers paint an outline over its text.
            yield f'<g opacity="0.8">{_box(x - 1, y - 10, _width(call.label) - 6, 13, "white")}</g>'
            yield _text(x, y, call.label)

    def legend(self) -> tuple[list[str], float]:
        """A legend of the symbols that were drawn, and the height of the whole diagram."""
        trace, entries = self.trace, [(_box(0, -2, 20, 4, _INK), "call")]
        for traffic, (colour, words) in _TRAFFIC.items():
            if any(flight.traffic == traffic for flight in trace.flights):
                entries.append((_line(0, 0, 20, 0, colour, arrow=traffic), words))
        if any(flight.arrived is None for flight in trace.flights):
            entries.append((_lost(0, 0, 16, 0, _INK), "lost"))
        for what, words in _SYMBOLS.items():
            if any(milestone.what == what for milestone in trace.milestones):
                entries.append((_symbol(what, 12, 0), words))
        for configuration, colour in self.colours.items():
            entries.append((_box(0, -7, 20, 14, colour), f"in {describe(configuration)}"))
        if any(view.pending for views in trace.views.values() for _, view in views):
            entries.append((_box(0, 0, 20, 7, _PENDING), "knows of a pending change"))
        parts, x, y = [], 12.0, self.bottom + 40
        for sample, words in entries:
            if x + 26 + _width(words) > min(self.right, 1200):
                x, y = 12, y + 20
            parts.append(
                f'<g transform="translate({x:.0f} {y:.0f})">{sample}{_text(25, 4, words)}</g>'
            )
            x += 32 + _width(words)
        parts.append(_text(12, y + 24, "Events are spaced evenly, not to scale.", size=10))
        return parts, y + 36


_SYMBOLS: Final = {
    "commit": "commits a state",
    "configuration": "commits a configuration",
    "down": "stops",
    "up": "starts again",
    "restart": "starts afresh",
    "wipe": "loses its disk",
}


def _symbol(what: str, x: float, y: float) -> str:
    green = _TRAFFIC["commit"][0]
    path, fill, stroke = {
        "commit": ("m-5 0a5 5 0 1 0 10 0a5 5 0 1 0 -10 0", green, "white"),
        "configuration": ("m0 -9l9 9l-9 9l-9 -9z", _TRAFFIC["transfer"][0], "white"),
        "down": ("m-5 -5l10 10m0 -10l-10 10", "none", _ALARM),
        "up": ("m-3 -6l9 6l-9 6z", "white", _ALARM),
        "restart": ("m-5 0a5 5 0 1 0 10 0a5 5 0 1 0 -10 0", "white", _ALARM),
        "wipe": ("m-5 -5h10v10h-10z", "white", _ALARM),
    }[what]
    return f'<path d="M{x:.0f} {y:.0f}{path}" fill="{fill}" stroke="{stroke}" stroke-width="2"/>'


def _width(words: str) -> float:
    return _CHARACTER * len(words) + 6


def _text(x: float, y: float, words: str, *, size: int = 11, weight: str = "normal") -> str:
    place = f'x="{x:.0f}" y="{y:.0f}"'
    return f'<text {place} font-size="{size}" font-weight="{weight}">{escape(words)}</text>'


def _box(x: float, y: float, width: float, height: float, fill: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{height}" fill="{fill}"/>'


def _line(x1: float, y1: float, x2: float, y2: float, colour: str, *, arrow: str = "") -> str:
    head = f' marker-end="url(#{arrow})"' if arrow else ""
    return f'<path d="M{x1:.0f} {y1:.0f}L{x2:.0f} {y2:.0f}" stroke="{colour}"{head}/>'


def _lost(x1: float, y1: float, x2: float, y2: float, colour: str) -> str:
    cross = f'<path d="M{x2:.0f} {y2:.0f}m-3 -3l6 6m0 -6l-6 6" stroke="{colour}"/>'
    return f'<g stroke-dasharray="3 2">{_line(x1, y1, x2, y2, colour)}</g>{cross}'

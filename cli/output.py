"""All that commands print. Stored text is only ever text: not markup, nor a terminal's codes."""

import io
import json
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, Final, TypeAlias

from rla.cli import streams

Json: TypeAlias = Any

# Control characters but tab, the separators that split lines, and the marks that reorder them.
_UNSAFE: Final = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LEAST_ROOM: Final = 60  # characters
_SEPARATORS: Final = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})

WATCHED_ROWS: Final = 10  # of a terminal, for each value


def _visible(text: str) -> str:
    """One line, in which characters that a terminal would obey are spelled as Python does."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def lines(texts: Iterable[str]) -> None:
    """To a pipe or a file, exactly `texts` in UTF-8. To a terminal, what it can safely show."""
    if sys.stdout is None:
        raise OSError("standard output is closed")
    if sys.stdout.isatty():
        shown = "".join([_visible(part) + "\n" for text in texts for part in text.split("\n")])
        data = shown.encode(sys.stdout.encoding, "backslashreplace")
    else:
        data = "".join([text + "\n" for text in texts]).encode("utf-8", "backslashreplace")
    streams.write(sys.stdout, data)


def line(text: str) -> None:
    lines([text])


def separated(cells: Sequence[Sequence[str]]) -> None:
    """A line for each row, with tabs between its cells."""
    escaped = [[cell.translate(_SEPARATORS) for cell in row] for row in cells]
    if escaped != [list(row) for row in cells]:
        note(r"warning: tabs and line ends are shown as \t, \n and \r; --json is exact")
    lines(map("\t".join, escaped))


def spelled(shown: Json) -> str:
    return json.dumps(shown, ensure_ascii=False)


def as_text(shown: Json) -> str:
    """Text as it is, and all else as JSON."""
    return shown if isinstance(shown, str) else spelled(shown)


def document(value: object) -> None:
    """JSON on one line. It is all ASCII, so no locale or terminal can change it."""
    line(json.dumps(value))


def result(as_json: bool | None, value: object, text: str | None = None) -> None:
    """Print `value` for a program, or else `text`, if there is any, for a person."""
    if as_json:
        document(value)
    elif text is not None:
        line(text)


def note(text: str) -> None:
    """A line on stderr, which is for people whatever stdout is for."""
    shown, stream = _visible(text) + "\n", sys.stderr
    with suppress(OSError):  # there is nowhere left to complain, and the exit code still tells
        if isinstance(stream, io.TextIOWrapper):
            streams.write(stream, shown.encode(stream.encoding, "backslashreplace"))
        else:  # a progress bar has taken it over, and keeps lines above itself
            print(shown, end="", file=stream, flush=True)


def shortened(text: str, *, rows: int, indent: int = 0) -> str:
    """To a pipe or a file, `text`. To a terminal, as much as fits in `rows`, and how long it is."""
    if sys.stdout is None or not sys.stdout.isatty():
        return text
    room = max(rows * shutil.get_terminal_size().columns - indent, _LEAST_ROOM)
    ending = f"... ({len(text):,} characters)"
    return text if len(text) <= room else text[: room - len(ending)] + ending


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns, one line to a row however wide: ids and addresses get copied from them."""
    from rich.cells import cell_len

    cells = [[heading.upper() for heading in headings]]
    cells += [[_visible(str(cell)) for cell in row] for row in rows]
    widths = [min(60, max(map(cell_len, column))) for column in zip(*cells, strict=True)]
    for_rows = (zip(row, widths, strict=True) for row in cells)
    lines(
        "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in row).rstrip(" ")
        for row in for_rows
    )

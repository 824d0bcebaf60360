"""Histories on disk as JSON Lines: one object a line, with the fields of `RecordedCall`."""

from collections.abc import Iterable
from os import PathLike

import msgspec

from rla.verify.history.call import HandleName, RecordedCall
from rla.verify.history.value import HistoryError


class _Line(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    # No defaults: a forgotten "end" would otherwise excuse a read from being checked.
    caller: str
    name: str
    kind: HandleName
    operation: str
    argument: object
    result: object
    start: int | float  # nanosecond clocks outgrow a float's precision
    end: int | float | None


def write_history(path: str | PathLike[str], history: Iterable[RecordedCall]) -> None:
    """Replace the file at `path` with `history`."""
    encode = msgspec.json.Encoder().encode
    with open(path, "wb") as file:
        file.writelines(encode(call) + b"\n" for call in history)


def read_history(path: str | PathLike[str]) -> tuple[RecordedCall, ...]:
    """Read a history, skipping blank lines. A bad line raises `HistoryError` with its number."""
    decode = msgspec.json.Decoder(_Line).decode
    calls = []
    with open(path, "rb") as file:
        for number, line in enumerate(file, start=1):
            if line.isspace():
                continue
            try:
                calls.append(RecordedCall(*msgspec.structs.astuple(decode(line))))
            except (msgspec.DecodeError, UnicodeDecodeError, HistoryError) as error:
                raise HistoryError(f"{path}, line {number}: {error}") from error
    return tuple(calls)

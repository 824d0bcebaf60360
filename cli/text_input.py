"""Reading text as people save and type it. Nothing is guessed: what is ambiguous is refused."""

import codecs
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Final

import typer

from rla.core import InvalidValue

Encoding = Annotated[
    str | None,
    typer.Option(
        "--encoding", metavar="NAME", help="FILE's encoding, if not UTF-8 or marked: cp1252, say."
    ),
]

_MARKS: Final = (  # UTF-32 first, as its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_BOM: Final = "\ufeff"
_DOS_END: Final = "\x1a"
# Not str.splitlines, which also splits at form feeds and other characters that are data.
_LINE_END: Final = re.compile(r"\r\n|\r|\n")
_UNDECODED: Final = re.compile("[\udc80-\udcff]")


def read_text(file: str, encoding: str | None) -> str:
    """The text of `file`, or of stdin for "-". A byte-order mark outranks `encoding`."""
    where = "standard input" if file == "-" else file
    if file == "-" and sys.stdin is None:
        raise InvalidValue(f"cannot read {where}: it is closed")
    try:
        data = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    except OSError as error:
        raise InvalidValue(f"cannot read {where}: {error.strerror}") from error
    used = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or "utf-8")
    try:
        text = data.decode(used)
    except UnicodeDecodeError as error:
        number = len(_LINE_END.split(data[: error.start].decode(used, "replace")))
        raise InvalidValue(
            f"{where} is not {used}: line {number} has the byte {data[error.start]:#04x}. "
            "Name its encoding with --encoding, as in --encoding cp1252"
        ) from error
    except (LookupError, ValueError) as error:
        raise InvalidValue(f"--encoding {used} is not a text encoding that Python knows") from error
    if "\0" in text and encoding is None:
        raise InvalidValue(
            f"{where} has NUL bytes, so it is binary, or UTF-16 with no byte-order mark. "
            "Name its encoding with --encoding, as in --encoding utf-16-le"
        )
    return text.removeprefix(_BOM).removesuffix(_DOS_END)


def read_lines(file: str, encoding: str | None) -> list[str]:
    """The lines of `file` that are not blank, as they are but for their line ends."""
    # Files that were joined end to end have a mark wherever one of them began.
    lines = (line.lstrip(_BOM) for line in _LINE_END.split(read_text(file, encoding)))
    return [line for line in lines if line.strip()]


def read_value(value: str | None, file: str | None, encoding: str | None) -> str:
    """The text that was given as an argument, or else in a file."""
    if value is not None and file is None:
        return argument(value)
    if file is not None and value is None:
        return re.sub(r"\r?\n\Z", "", read_text(file, encoding))  # `get` puts it back
    raise InvalidValue("give either a VALUE or --from FILE")


def argument(text: str) -> str:
    """An argument as it was typed. Bytes that the locale could not decode are taken as UTF-8."""
    if not _UNDECODED.search(text):
        return text
    typed = os.fsencode(text)
    try:
        return typed.decode()
    except UnicodeDecodeError:
        raise InvalidValue(
            f"the argument {typed[:60]!r} is neither UTF-8 nor in the locale's encoding"
        ) from None

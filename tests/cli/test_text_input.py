import io
import sys

import pytest

from rla.cli.text_input import read_lines
from rla.core import InvalidValue

LINES = ["café", "  indented ", "form\x0cfeed", "last"]


@pytest.fixture
def read(tmp_path):
    def read(data, encoding=None):
        (tmp_path / "input").write_bytes(data)
        return read_lines(str(tmp_path / "input"), encoding)

    return read


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n", "\n\n \t\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_marked_text_with_any_line_ends(read, encoding, end):
    assert read(("\ufeff" + end.join(LINES)).encode(encoding)) == LINES


def test_joined_files_and_a_dos_end_mark(read):
    assert read("a\n\ufeffb\r\n\x1a".encode()) == ["a", "b"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be"])
def test_unmarked_text_needs_its_encoding_named(read, encoding):
    data = "\n".join(LINES).encode(encoding)
    with pytest.raises(InvalidValue, match="--encoding"):
        read(data)
    assert read(data, encoding) == LINES


def test_unmarked_utf16_is_not_taken_for_utf8_with_nuls(read):
    with pytest.raises(InvalidValue, match="UTF-16"):
        read("plain\n".encode("utf-16-le"))


def test_errors_name_the_cause(read, tmp_path):
    with pytest.raises(InvalidValue, match="line 3 has the byte 0xe9"):
        read(b"a\r\nb\r\ncaf\xe9")
    for encoding in ["klingon", "base64"]:
        with pytest.raises(InvalidValue, match=f"--encoding {encoding} is not"):
            read(b"a", encoding)
    with pytest.raises(InvalidValue, match=r"missing: No such file"):
        read_lines(str(tmp_path / "missing"), None)


def test_a_mark_outranks_the_option(read):
    assert read("café".encode("utf-8-sig"), "cp1252") == ["café"]


def test_stdin_is_read_as_a_file_is(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("é\r\nb".encode("utf-16"))))
    assert read_lines("-", None) == ["é", "b"]

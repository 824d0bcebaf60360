import json
import os
import pty
import shlex
import sys

import pytest

from rla.adt import GrowSet, MaxRegister, Register
from rla.core.codec import limits
from tests.cli.harness import in_python, spawned

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize("text", ["hello", "", "[red]:smile:[/]", "-5", "a\tb\n\x1b[2J", "żółw 🐢"])
def test_text_comes_back_exactly(rla, shared, name, text):
    assert rla.ok("put", name, text) == ""
    assert rla.ok("get", name) == text + "\n"
    assert rla.json("get", name) == {"name": name, "value": text}
    assert in_python(shared, lambda client: Register(client, name, str).read()) == text


def test_put_takes_a_large_value_from_a_file(rla, name, tmp_path):
    text = "line\r\n\n" * 200_000
    (tmp_path / "value").write_bytes(text.encode())
    rla.ok("put", name, "--from", tmp_path / "value")
    assert rla.ok("get", name) == text
    assert "either" in rla.fails(2, "put", name)
    assert "either" in rla.fails(2, "put", name, "value", "--from", tmp_path / "value")


@pytest.mark.parametrize("read", [["get"], ["max", "read"]])
def test_an_unset_name_has_its_own_exit_code(rla, name, read):
    assert "has no value" in rla.fails(3, *read, name)
    code, out, _ = rla(*read, name, "--json")
    assert (code, json.loads(out)["value"]) == (3, None)
    assert rla.json("ls", name) == {"objects": []}


def test_numbers_may_be_negative(rla, name):
    for amount in ["-3", "10"]:
        rla.ok("counter", "add", name + "c", amount, "--timeout", "30")
    rla.ok("counter", "add", name + "c")
    assert rla.ok("counter", "read", name + "c") == "8\n"
    for number in [-7, -2, -30]:
        rla.ok("max", "write", name + "m", number)
    assert rla.ok("max", "read", name + "m") == "-2\n"


def test_an_integer_of_any_length_is_printed(rla, shared, name):
    in_python(shared, lambda client: MaxRegister(client, name, int).write(10**5000))
    assert rla.ok("max", "read", name) == "1" + "0" * 5000 + "\n"


def test_a_mistyped_option_is_not_stored(rla, name):
    assert "form" in rla.fails(2, "set", "add", name, "--form", "file")
    rla.ok("set", "add", name, "-1.5", "--", "--dashes")
    assert rla.ok("set", "read", name) == "--dashes\n-1.5\n"


def test_flag(rla, name):
    assert rla.ok("flag", "check", name) == "false\n"
    rla.ok("flag", "abort", name)
    assert rla.ok("flag", "check", name) == "true\n"


def test_a_set_takes_values_and_files_of_several_batches(rla, name, tmp_path):
    lines = [f"{number:04} " + "x" * 300 for number in range(2000)]
    (tmp_path / "lines").write_text("\n".join(lines * 2))
    assert rla.ok("set", "read", name) == ""
    assert rla.json("set", "add", name, "z", "--from", tmp_path / "lines")["elements"] == 2001
    assert rla.ok("set", "read", name).splitlines() == [*lines, "z"]


def test_an_empty_file_is_pointed_out(rla, name, tmp_path):
    (tmp_path / "empty").touch()
    code, _, err = rla("set", "add", name, "--from", tmp_path / "empty")
    assert code == 0 and "nothing is added" in err


def test_one_element_that_is_too_large_stops_all(rla, name, tmp_path):
    (tmp_path / "lines").write_text("a" * limits.MIB + "\nb\n" + "c" * limits.VALUE_BYTES)
    assert "limit" in rla.fails(2, "set", "add", name, "--from", tmp_path / "lines")
    assert rla.ok("set", "read", name) == ""


def test_an_element_is_always_one_line(rla, shared, name):
    assert "--from" in rla.fails(2, "set", "add", name, "a\nb")
    in_python(shared, lambda client: GrowSet(client, name, str).update(["a\nb", "c"]))
    code, out, err = rla("set", "read", name)
    assert (code, out) == (0, "a\\nb\nc\n") and "--json" in err
    assert rla.json("set", "read", name)["value"] == ["a\nb", "c"]


def test_another_type_is_refused_and_unharmed(rla, name):
    rla.ok("put", name, "text")
    assert "Register[str]" in rla.fails(5, "counter", "add", name)
    assert rla.ok("get", name) == "text\n"


def test_a_terminal_is_sent_no_control_characters(rla, name, monkeypatch):
    rla.ok("put", name, "\x1b]0;title\x07\r\x9b\u202e é")
    screen, terminal = pty.openpty()
    with open(screen, "rb", 0) as shown, open(terminal, "w", encoding="ascii") as stdout:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stdout)
            rla.ok("get", name)
        assert shown.readline() == rb"\x1b]0;title\x07\r\x9b\u202e \xe9" + b"\r\n"


def test_a_locale_without_utf8_changes_nothing(rla, name):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    with spawned("put", name, "żółw".encode(), env=ascii_only) as put:
        assert put.wait() == 0
    with spawned("get", name, env=ascii_only) as get:
        assert get.communicate() == ("żółw\n".encode(), b"")
    assert "UTF-8" in rla.fails(2, "put", name, os.fsdecode(b"caf\xe9"))


def test_a_closed_pipe_ends_it_quietly(rla, name):
    rla.ok("put", name, "x" * limits.MIB)
    with spawned("get", name) as get:
        get.stdout.read(1)
        get.stdout.close()
        assert (get.stderr.read(), get.wait()) == (b"", 141)


@pytest.mark.parametrize(
    "write",
    [
        "put {} 1",
        "set add {} 1",
        "max write {} 1",
        "counter add {}",
        "flag abort {}",
        "map set {} k 1",
    ],
)
def test_the_wrong_command_names_the_right_ones(rla, shared, name, write):
    name += " it's"
    rla.ok(*(word.format(name) for word in write.split()))
    wrong = ["max", "read"] if write.startswith("counter") else ["counter", "read"]
    for command in ([*wrong, name], ["lock", name, "--", "true"]):
        read, change = map(shlex.split, rla.fails(5, *command).split("`")[1::2])
        assert read[0] == change[0] == "rla" and rla.ok(*read[1:])
        assert change[1 : change.index(name)] == write.partition(" {}")[0].split()
        rla.ok(*["2" if word == "N" else word for word in change[1:]])


def test_an_object_with_no_command_of_its_own_can_be_read(rla, shared, name):
    in_python(shared, lambda client: Register(client, name, int).write(7))
    error = rla.fails(5, "counter", "read", name)
    assert "is a Register[int]" in error and "from Python" in error
    assert rla.ok(*shlex.split(error.split("`")[1])[1:]) == "7\n"

import json
from datetime import UTC, datetime, timedelta
from typing import Any, Literal
from uuid import UUID

import pytest

from rla.adt import CASMap, Entry
from tests.cli.harness import eventually, in_python, spawned
from tests.cli.zoo import Colour, Job

JOB = Job(Colour.RED, frozenset(), None, 1.5)
SHOWN_JOB = {"colour": "RED", "tags": [], "digest": None, "cost": 1.5}


def test_keys_are_set_listed_and_deleted(rla, shared, name):
    assert rla.ok("kv", "list", name) == ""
    assert "no value at 'a/1'" in rla.fails(3, "kv", "get", name, "a/1")
    assert rla.ok("kv", "set", name, "b", "x\ty") == ""
    version = rla.json("kv", "set", name, "a/1", -2)["version"]
    assert rla.ok("kv", "get", name, "a/1") == "-2\n"
    entry = {"key": "a/1", "value": "-2", "version": version}
    assert rla.json("kv", "get", name, "a/1") == {"name": name, **entry}
    assert rla.json("kv", "list", name, "--prefix", "a/") == {"name": name, "entries": [entry]}
    _, out, err = rla("kv", "list", name)
    assert out.startswith(f"a/1\t{version}\t-2\nb\t") and out.endswith("\tx\\ty\n")
    assert "--json is exact" in err
    for deleted in True, False:
        assert rla.json("kv", "delete", name, "b") == {"name": name, "key": "b", "deleted": deleted}
    code, out, _ = rla("kv", "get", name, "b", "--json")
    assert (code, json.loads(out)) == (3, {"name": name, "key": "b", "value": None, "version": 0})
    left = in_python(shared, lambda client: CASMap(client, name, str, str).entries())
    assert left == {"a/1": Entry("-2", version)}


def test_a_condition_that_fails_exits_with_9(rla, shared, name):
    version = rla.json("kv", "set", name, "k", "first", "--if-version", 0)["version"]
    for command in ["set", name, "k", "second"], ["delete", name, "k"]:
        for wrong in 0, version + 1:
            error = rla.fails(9, "kv", *command, "--if-version", wrong)
            assert error.startswith("error: 'k' in") and f"is at version {version}" in error
    assert rla.json("kv", "delete", name, "k", "--if-version", version)["deleted"]


def test_an_entry_expires(rla, shared, name):
    rla.ok("kv", "set", name, "long", "x", "--ttl", 600)
    rla.ok("kv", "set", name, "short", "x", "--ttl", 0.05)
    eventually(lambda: rla.json("get", name)["value"] == {"long": "x"})


@pytest.mark.parametrize(
    ("cls", "text", "value"),
    [
        (int, "-3", -3),
        (bytes, '{"hex": "00ff"}', b"\0\xff"),
        (tuple[float, str | None], '["inf", null]', (1e999, None)),
        (frozenset[bool], "[true]", frozenset([True])),
        (UUID, str(UUID(int=7)), UUID(int=7)),
        (
            tuple[datetime, ...],
            '["2030-01-02T00:00:00+00:00"]',
            (datetime(2030, 1, 2, tzinfo=UTC),),
        ),
        (timedelta, "1.5", timedelta(seconds=1.5)),
        (int | str, "7", 7),
        (dict[str, list[int]], '{"a": [1]}', {"a": [1]}),
        (dict[str, Any], '{"a": [null, "b"]}', {"a": [None, "b"]}),
    ],
)
def test_what_is_shown_can_be_typed(rla, shared, request, cls, text, value):
    name, is_key = request.node.name, not isinstance(value, dict)
    keys, key, key_text = (cls, value, text) if is_key else (str, "k", "k")

    async def create(client):
        await CASMap(client, name, keys, cls).set(key, value)
        await CASMap(client, name, keys, cls).delete(key)

    in_python(shared, create)
    version = rla.json("kv", "set", name, key_text, text)["version"]
    assert rla.ok("kv", "list", name) == f"{key_text}\t{version}\t{text}\n"
    found = in_python(shared, lambda client: CASMap(client, name, keys, cls).entries())
    assert found == {key: Entry(value, version)}


@pytest.mark.parametrize(
    ("cls", "key", "text"),
    [(Job, JOB, json.dumps(SHOWN_JOB)), (Colour, Colour.RED, "RED"), (Literal[1, 2], 2, "2")],
    ids=["record", "enum", "literal"],
)
def test_a_key_of_a_programs_own_type_is_found_but_not_made(rla, shared, name, cls, key, text):
    in_python(shared, lambda client: CASMap(client, name, cls, int).set(key, 1))
    rla.ok("kv", "set", name, text, 2)
    assert rla.ok("kv", "get", name, text) == "2\n"
    assert rla.json("kv", "delete", name, text)["deleted"]
    rla.fails(3, "kv", "get", name, text)
    rla.fails(9, "kv", "delete", name, text, "--if-version", 1)
    assert "make a new key" in rla.fails(2, "kv", "set", name, text, 3)


def test_mistakes_are_named(rla, shared, name):
    in_python(shared, lambda client: CASMap(client, name, int, Job).set(1, JOB))
    assert rla.json("kv", "get", name, 1)["value"] == SHOWN_JOB
    for words, *command in [
        ("make a new value", "set", name, 1, json.dumps(SHOWN_JOB)),
        ("'one' is not int in JSON", "get", name, "one"),
        ("'1.5' is not a valid int", "get", name, 1.5),
        ("only str and bytes", "list", name, "--prefix", 1),
        ("either a KEY or --prefix", "watch", name, 1, "--prefix", 1),
        ("--if-version", "delete", name, 1, "--if-version", -1),
        ("positive number", "set", name + "!", "k", "v", "--ttl", 0),
        ("limit is 1,024", "get", name + "!", "k" * 2000),
    ]:
        assert words in rla.fails(2, "kv", *command)
    assert "`rla kv list " in rla.fails(5, "map", "read", name)
    rla.ok("put", name + "?", "text")
    for command in ["get", "k"], ["set", "k", "v"], ["list"], ["watch"]:
        assert "`rla get " in rla.fails(5, "kv", command[0], name + "?", *command[1:])


def next_but(skipped, process):
    """A map exists a moment before its first key does, and is empty between two types."""
    while (shown := json.loads(process.stdout.readline())) == skipped:
        pass
    return shown


def test_watches_wait_for_the_map_and_follow_it(rla, shared, name):
    quiet = {"set": {}, "deleted": []}
    with spawned("kv", "watch", name, "--prefix", "a") as feed, spawned("watch", name) as whole:
        assert b"waiting" in feed.stderr.readline() and b"waiting" in whole.stderr.readline()
        version = in_python(shared, lambda client: CASMap(client, name, str, int).set("a", 1))
        assert next_but(quiet, feed) == {"set": {"a": 1}, "deleted": []}
        assert next_but({}, whole) == {"a": 1}
        entry = rla.json("kv", "watch", name, "a", "--count", 1)
        assert entry == {"name": name, "key": "a", "value": 1, "version": version}
        rla.ok("kv", "set", name, "b", 2)
        assert next_but(None, whole) == {"a": 1, "b": 2}
        rla.ok("kv", "delete", name, "a")
        assert next_but(None, feed) == {"set": {}, "deleted": ["a"]}
        assert next_but(None, whole) == {"b": 2}
        rla.ok("delete", name)
        rla.ok("counter", "add", name, 7)
        assert next_but({}, whole) == 7
        assert feed.wait(30) == 5

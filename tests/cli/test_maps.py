import json

from rla.adt import Map
from tests.cli.harness import eventually, in_python, spawned


def test_keys_are_set_read_and_deleted(rla, shared, name, tmp_path):
    assert rla.ok("map", "read", name) == ""
    assert "no value at 'b'" in rla.fails(3, "map", "get", name, "b")
    assert rla.ok("map", "set", name, "b", "two") == ""
    assert rla.json("map", "set", name, -1, -2) == {"name": name, "key": "-1"}
    (tmp_path / "text").write_text("naïve\n", encoding="utf-16")
    rla.ok("map", "set", name, "", "--from", tmp_path / "text")
    assert rla.ok("map", "get", name, -1) == "-2\n"
    assert rla.json("map", "get", name, "b") == {"name": name, "key": "b", "value": "two"}
    assert rla("map", "read", name) == (0, "\tnaïve\n-1\t-2\nb\ttwo\n", "")
    for _ in range(2):
        assert rla.json("map", "delete", name, "b") == {"name": name, "key": "b"}
    code, out, _ = rla("map", "get", name, "b", "--json")
    assert (code, json.loads(out)["value"]) == (3, None)
    left = in_python(shared, lambda client: Map(client, name, str, str).read())
    assert rla.json("map", "read", name)["value"] == left == {"": "naïve", "-1": "-2"}


def test_an_entry_stays_on_one_line(rla, shared, name):
    rla.ok("map", "set", name, "a\tb", "c\nd")
    _, out, err = rla("map", "read", name)
    assert out == "a\\tb\tc\\nd\n" and "--json is exact" in err
    assert rla.json("map", "read", name)["value"] == {"a\tb": "c\nd"}


def test_an_entry_expires(rla, shared, name):
    rla.ok("map", "set", name, "long", "x", "--ttl", 600)
    rla.ok("map", "set", name, "short", "x", "--ttl", 0.05)
    eventually(lambda: rla.ok("map", "read", name) == "long\tx\n")


def test_mistakes_are_named(rla, shared, name):
    for ttl in 0, -1, "nan", "inf":
        assert "positive number" in rla.fails(2, "map", "set", name, "k", "v", "--ttl", ttl)
    assert "VALUE or --from" in rla.fails(2, "map", "set", name, "k")
    assert "--tll" in rla.fails(2, "map", "set", name, "k", "--tll")
    in_python(shared, lambda client: Map(client, name, str, int).set("k", 1))
    assert "Map[str,int]" in rla.fails(5, "map", "get", name, "k")


def test_watch_follows_a_map_through_its_deletion_to_another_type(rla, shared, name):
    rla.ok("map", "set", name, "a", 1)
    with spawned("watch", name, "--count", "5") as watch:
        assert watch.stdout.readline() == b'{"a": "1"}\n'
        for command, shown in [
            (["map", "set", name, "b", 2], {"a": "1", "b": "2"}),
            (["map", "delete", name, "a"], {"b": "2"}),
            (["delete", name], {}),
            (["counter", "add", name, 7], 7),
        ]:
            rla.ok(*command)
            assert json.loads(watch.stdout.readline()) == shown
        assert watch.wait(30) == 0

import json
import signal
import sys

from tests.cli import zoo
from tests.cli.harness import in_python, spawned


def test_objects_that_programs_made_are_decoded(rla, threaded):
    (address,) = threaded.cluster(1, lattices=[zoo.GCD])
    in_python([address], zoo.populate)
    assert zoo.listed(rla, address) == zoo.SHOWN
    for name, value in zoo.SHOWN.items():
        watched = rla.json("watch", name, "--count", 1, "--cluster", address)
        assert watched == {"name": name, "value": value}
        code, out, _ = rla("get", name, "--json", "--cluster", address)
        assert (code, json.loads(out)) == (3 if value is None else 0, watched)
    assert rla.ok("ls", "s", "--values", "--cluster", address).splitlines() == [
        "NAME      TYPE             VALUE",
        "set       GrowSet[int]     [-1, 2, 10]",
        'snapshot  Snapshot[str,3]  [null, "b", null]',
    ]


def test_watch_waits_for_a_name_and_follows_it(rla, shared, name):
    rla.ok("put", name + " and more", "not this one")
    with spawned("watch", name, shell="trap '' INT") as watch:  # as in a script's `rla watch x &`
        assert b"waiting" in watch.stderr.readline()
        for amount, total in [(2, b"2\n"), (-5, b"-3\n")]:
            rla.ok("counter", "add", name, amount)
            assert watch.stdout.readline() == total
        watch.send_signal(signal.SIGTERM)
        assert (watch.communicate(), watch.returncode) == ((b"", b""), 143)


def test_a_terminal_gets_the_start_of_a_long_value(rla, shared, name, monkeypatch):
    rla.ok("put", name, long := "x" * 100_000)
    rla.ok("put", name + "!", "short")
    assert long in rla.ok("ls", name, "--values") and long in rla.ok("watch", name, "--count", 1)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    listed = rla("ls", name, "--values")
    _, cut, whole = listed.out.splitlines()
    assert len(cut) <= 200 and cut.endswith("xx... (100,002 characters)")
    assert whole.endswith('"short"') and "--json" in listed.err
    assert len(rla.ok("watch", name, "--count", 1)) == 2001
    assert long in rla.ok("ls", name, "--values", "--json") and long in rla.ok("get", name)

"""`rla delete`, and what `status` and the metrics say of the space that is to come back."""

from rla.cli.processes import Replicas
from tests.cli.harness import eventually
from tests.cli.test_serve import fetch


def listed(rla, prefix):
    return [entry["name"].removeprefix(prefix) for entry in rla.json("ls", prefix)["objects"]]


def test_names_are_deleted_one_by_one_or_by_prefix(rla, shared, name):
    for suffix in "a", "b", "c/1", "c/2", "c/3", "d":
        rla.ok("put", name + suffix, "text")
    names = [name + "a", name + "c/3", name + "never"]
    assert rla.json("delete", *names, names[0]) == {"names": names}
    assert rla.ok("delete", name + "b") == ""
    rla.fails(3, "get", name + "a")
    assert rla.ok("delete", "--prefix", name + "c/") == "deleted 2 objects\n"
    assert rla.json("delete", "--prefix", name + "c/") == {"prefix": name + "c/", "objects": 0}
    rla.ok("counter", "add", name + "a")
    assert listed(rla, name) == ["a", "d"]


def test_a_mistake_deletes_nothing(rla, shared, name):
    rla.ok("put", name, "text")
    assert "either" in rla.fails(2, "delete")
    assert "either" in rla.fails(2, "delete", name, "--prefix", name)
    assert "every object" in rla.fails(2, "delete", "--prefix", "")
    assert "not empty" in rla.fails(2, "delete", name, "")
    assert listed(rla, name) == [""]


def test_status_and_metrics_name_the_member_that_reclaiming_waits_for(
    rla, threaded, tmp_path, monkeypatch
):
    with Replicas(tmp_path / "processes", "--metrics", "127.0.0.1:0") as replicas:
        (measured,), other, down = replicas.start(1), threaded.start(), threaded.start()
        rla.ok("init", measured.address, other, down)
        monkeypatch.setenv("RLA_CLUSTER", other)
        threaded.stop(down)
        rla.ok("put", "name", "text")
        rla.ok("map", "set", "map", "key", "text")
        assert rla.json("status")["reclaiming"] == {"epoch": 0, "tombstones": 0, "waiting_for": []}
        assert "reclaiming" not in rla.ok("status")

        rla.ok("delete", "name")
        rla.ok("map", "delete", "map", "key")
        found, id = rla.json("status"), threaded.replicas[down].id
        assert found["reclaiming"] == {"epoch": 0, "tombstones": 2, "waiting_for": [id]}
        counts = {m["address"]: (m["objects"], m["tombstones"]) for m in found["members"]}
        assert counts == {measured.address: (1, 2), other: (1, 2), down: (None, None)}
        assert f"reclaiming: 2 tombstones, waiting for {down}\n" in rla.ok("status")

        expected = {
            "rla_objects 1.0",
            "rla_tombstones 2.0",
            "rla_epoch 0.0",
            f'rla_reclaiming_waits_for{{member="{id}"}} 1.0',
            f'rla_reclaiming_waits_for{{member="{threaded.replicas[other].id}"}} 0.0',
        }
        eventually(lambda: expected <= set(fetch(measured.metrics, "/metrics")[1].splitlines()))

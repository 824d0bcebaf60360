import json
import shutil
import threading

import trio

from rla.cli.processes import Replicas
from rla.core.cluster.protocol.calls import Advance, GetView
from tests.cli.harness import in_python


def votes(document):
    return {member["address"]: member["votes"] for member in document["members"]}


def health(document):
    return [member["health"] for member in document["members"]]


def test_a_cluster_is_formed_grown_weighed_and_replaced(rla, threaded, monkeypatch):
    a, b, c, d = (threaded.start() for _ in range(4))
    monkeypatch.setenv("RLA_CLUSTER", a)
    assert votes(rla.json("init", f"{a},{b}")) == votes(rla.json("init", a, b)) == {a: 1, b: 1}
    rla.ok("put", "kept", "through it all")
    assert votes(rla.json("member", "add", c)) == {a: 1, b: 1, c: 1}
    assert votes(rla.json("member", "votes", c, 3)) == {a: 1, b: 1, c: 3}
    assert votes(rla.json("member", "replace", b, d)) == {a: 1, c: 3, d: 1}
    assert votes(rla.json("member", "remove", threaded.replicas[a].id)) == {c: 3, d: 1}
    assert rla.ok("member", "list").count("127.0.0.1") == 2
    (note,) = rla.json("status")["notes"]
    assert f"{a} was removed" in note
    for address in (a, b, d):
        threaded.stop(address)
    assert rla.ok("get", "kept", "--cluster", c) == "through it all\n"
    assert rla.json("status", "--cluster", c)["quorum"]


def test_init_waits_for_a_replica_that_is_starting(rla, threaded):
    address = threaded.start()
    threaded.stop(address)
    assert "no replica answers" in rla.fails(5, "init", address, "--timeout", 0.2)
    late = threading.Timer(0.6, threaded.start, [address])
    late.start()
    try:
        assert votes(rla.json("init", address)) == {address: 1}
    finally:
        late.join()


def test_unsafe_changes_are_refused(rla, shared):
    assert "no members" in rla.fails(5, "member", "remove", *shared)
    assert "not a member" in rla.fails(5, "member", "remove", "0123abcd")
    assert "1 to 1000" in rla.fails(2, "member", "votes", shared[0], 0)


def test_status_of_a_healthy_cluster(rla, shared):
    found = rla.json("status", "--cluster", shared[1])
    assert (found["quorum"], found["pending"], found["notes"]) == (True, [], [])
    assert votes(found) == dict.fromkeys(shared, 1) and health(found) == ["up"] * 3
    assert all(member["latency_ms"] > 0 for member in found["members"])
    assert "3 of 3 replicas up" in rla.ok("status")


def test_status_tells_each_trouble_apart_without_a_quorum(rla, threaded):
    up, down, wiped, taken = threaded.cluster(4)
    for address in (wiped, taken):
        threaded.stop(address)
        threaded.start(address)
    threaded.stop(down)
    in_python([taken], lambda client: client.init([taken]))
    code, out, err = rla("status", "--cluster", up, "--json")
    assert (code, json.loads(out)["quorum"]) == (4, False)
    assert health(json.loads(out)) == ["up", "down", "wiped", "other cluster"]
    assert down in err and up not in err
    shown = rla("status", "--cluster", up).out
    assert "NO QUORUM" in shown and "down (connection refused)" in shown
    assert f"rla member replace {wiped} {wiped}" in shown
    assert down in rla.fails(4, "get", "x", "--cluster", up, "--timeout", 0.2)


def test_status_of_a_blank_replica(rla, threaded, shared):
    blank = threaded.start()
    assert f"{blank} is a blank replica" in rla.fails(4, "status", "--cluster", blank)
    assert f"note: {blank} is a blank" in rla.ok("status", "--cluster", f"{blank},{shared[0]}")


def test_status_shows_a_change_that_cannot_finish(rla, threaded):
    a, b, c = threaded.cluster(3)
    leaving, heavy = threaded.replicas[b].id, threaded.replicas[c].id
    threaded.stop(c)

    async def propose(client):
        roster = (await client.submit(GetView())).committed
        async with trio.open_nursery() as nursery:
            nursery.start_soon(client.submit, Advance(roster.changed({}, [leaving], {heavy: 2})))
            while not threaded.replicas[a]._state._membership.view.pending:
                await trio.sleep(0.01)
            nursery.cancel_scope.cancel()

    in_python([a], propose)
    found = json.loads(rla("status", "--cluster", a, "--json").out)
    assert found["pending"] == [{"add": [], "remove": [leaving], "votes": {heavy: 2}}]
    assert [member["role"] for member in found["members"]] == ["member", "leaving", "member"]
    assert f"pending: remove {b}, give {c} 2 votes" in rla("status", "--cluster", a).out


def test_status_tells_of_a_member_that_listens_elsewhere(rla, threaded, tmp_path):
    a, _, c = threaded.cluster(3)
    threaded.stop(c)
    with Replicas(tmp_path / "moved") as replicas:
        moved = replicas.add()
        shutil.move(threaded.folders[c], moved.folder)
        replicas.restart([moved])
        (note,) = rla.json("status", "--cluster", f"{a},{moved.address}")["notes"]
    assert f"is the member known at {c}" in note


def test_advice_on_a_wiped_replica_does_not_lead_to_a_second_cluster(rla, threaded):
    kept, wiped = threaded.cluster(2)
    threaded.stop(wiped)
    threaded.start(wiped)
    shown = rla("status", "--cluster", kept)
    assert shown.code == 4 and "lost majority" in shown.out
    error = rla.fails(4, "get", "x", "--cluster", wiped, "--timeout", 0.3)
    assert "was wiped" in error and "rla init" not in error
    assert f"another cluster has called {wiped}" in rla("init", wiped).err

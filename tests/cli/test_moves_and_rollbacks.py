"""Replica processes whose data folders are moved, rolled back and copied."""

import json
import shutil
from contextlib import closing
from http.client import HTTPConnection

import pytest

from rla.cli.processes import Replicas
from rla.core.cluster.protocol.calls import Poll
from tests.cli.harness import eventually, in_python


@pytest.fixture
def replicas(tmp_path):
    with Replicas(tmp_path, "--metrics", "127.0.0.1:0") as replicas:
        yield replicas


@pytest.fixture
def members(rla, replicas):
    members = replicas.start(3)
    rla.ok("init", *(member.address for member in members))
    rla.ok("put", "x", 1, *at(*members))
    return members


def at(*replicas):
    return "--cluster", ",".join(replica.address for replica in replicas)


def health(rla, *seeds):
    """The exit code of `status`, and each member's health by address."""
    code, out, _ = rla("status", "--json", *at(*seeds))
    return code, {member["address"]: member["health"] for member in json.loads(out)["members"]}


def all_up(*replicas):
    return 0, {replica.address: "up" for replica in replicas}


def fetch(replica, path):
    with closing(HTTPConnection(replica.metrics, timeout=30)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def has_seen(witness, replica):
    """Whether `witness` knows how far `replica` has got, as it does after a heartbeat."""
    addresses = (witness.address, replica.address)
    found = in_python(addresses, lambda client: client.submit(Poll(addresses)))
    return (replica.id, found[replica.address].mark) in found[witness.address].sightings


def relocated(replicas, *members):
    """Stop members, and start their data folders at new addresses."""
    moved = [replicas.add() for _ in members]
    for member, successor in zip(members, moved, strict=True):
        assert member.stop() == 0
        shutil.move(member.folder, successor.folder)
    return replicas.restart(moved)


def test_one_member_moves_and_then_all_do(rla, replicas, members):
    a, b, c = members
    (moved,) = relocated(replicas, c)
    assert f"rla member move {moved.address}" in rla.ok("status", *at(a, moved))
    assert "rla member move" in rla.fails(5, "member", "add", moved.address, *at(a))
    listed = rla.json("member", "move", moved.address)["members"]
    assert {m["id"]: m["address"] for m in listed} == {r.id: r.address for r in (a, b, moved)}
    assert health(rla, a) == all_up(a, b, moved)
    assert b.stop() == 0
    rla.ok("put", "x", 2, *at(a))  # which needs the member that moved

    everyone = relocated(replicas, a, b, moved)
    assert "no quorum" in rla.fails(4, "get", "x", "--timeout", 0.3, *at(*everyone))
    for _ in range(2):  # repeating it does no harm
        rla.ok("member", "move", *(replica.address for replica in everyone))
    assert health(rla, everyone[1]) == all_up(*everyone)
    assert rla.ok("get", "x", *at(everyone[1])) == "2\n"
    assert [replica.id for replica in everyone] == [a.id, b.id, c.id]


def test_a_rolled_back_member_counts_for_nothing_until_replaced(rla, replicas, members, tmp_path):
    a, b, c = members
    b.kill()
    c.kill()
    shutil.copytree(b.folder, tmp_path / "snapshot")
    b.restart()
    rla.ok("put", "x", 2, *at(a))  # acknowledged by a and b, and unknown to c
    eventually(lambda: has_seen(a, b))
    b.kill()
    shutil.rmtree(b.folder)
    shutil.move(tmp_path / "snapshot", b.folder)
    replicas.restart([b, c])

    assert rla.ok("get", "x", *at(b, c)) == "2\n"
    assert health(rla, c) == (1, {a.address: "up", b.address: "disqualified", c.address: "up"})
    shown = rla("status", *at(c))
    assert f"{b.address} is disqualified" in shown.err and "rolled back" in shown.err
    assert f"rla member replace {b.address} {b.address}" in shown.out
    assert f"{b.address} ({b.id}) counts for nothing" in rla("member", "list", *at(c)).err
    assert f"({b.id}) is disqualified" in rla.fails(5, "member", "remove", a.address, *at(c))
    assert "is disqualified" in rla.fails(5, "member", "move", b.address)
    assert fetch(b, "/health") == (503, "disqualified\n") and fetch(a, "/health")[0] == 200
    assert "rla_disqualified 1" in fetch(b, "/metrics")[1]
    eventually(lambda: "rolled back" in b.log())

    a.kill()
    b.restart()  # it remembers, with its witness gone
    assert "disqualified" in rla.fails(4, "get", "x", "--timeout", 0.5, *at(b, c))

    b.kill()
    shutil.rmtree(b.folder)
    replicas.restart([a, b])
    rla.ok("member", "replace", b.address, b.address, *at(c))
    assert health(rla, c) == all_up(a, b, c)
    a.kill()
    assert rla.ok("get", "x", *at(b, c)) == "2\n"


def test_a_copy_is_named_and_does_the_original_no_harm(rla, replicas, members):
    a, b, c = members
    copy = replicas.add()
    assert c.stop() == 0
    shutil.copytree(c.folder, copy.folder)
    replicas.restart([c, copy])
    eventually(lambda: fetch(copy, "/health") == (503, "disqualified\n"))

    assert health(rla, a, copy) == all_up(a, b, c)
    assert f"{copy.address} is a disqualified copy of {c.id}" in rla("status", *at(a, copy)).out
    assert "is disqualified" in rla.fails(5, "member", "move", copy.address)
    assert "exists twice" in rla.fails(5, "member", "add", copy.address, *at(a))

    b.kill()
    assert "has a quorum: 2 of 3" in rla.ok("status", *at(a, copy))
    copy.kill()
    assert rla.ok("get", "x", *at(a)) == "1\n"  # which needs the original

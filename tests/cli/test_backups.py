import errno
import os
import signal

import pytest
import trio

from rla.adt import CASMap, Lock, Map, MaxRegister
from rla.core import StorageError, Unavailable
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.messages import Record
from rla.transports.storage.backup import reading, writing
from tests.cli import zoo
from tests.cli.harness import in_python

FLAG = Record("raised", "AbortFlag as flag", (True,))


@pytest.fixture
def file(tmp_path):
    """A good backup, alone in its folder."""
    (tmp_path / "backups").mkdir()
    with writing(tmp_path / "backups" / "good") as append:
        append([FLAG, FLAG._replace(name="second")])
    return tmp_path / "backups" / "good"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("offline", [False, True])
def test_every_sort_of_object_survives(rla, threaded, file, offline):
    (old,), (new,) = (threaded.cluster(1, lattices=[zoo.GCD]) for _ in range(2))
    in_python([old], zoo.populate)
    rla.ok("member", "votes", old, 2, "--cluster", old)  # makes an internal object, to leave out
    source = ["--cluster", old]
    if offline:
        source = ["--data", threaded.folders[old]]
        assert "in use" in rla.fails(6, "backup", file, *source)
        threaded.stop(old)
    code, out, err = rla("backup", file, *source)
    assert (code, out) == (0, f"saved {len(zoo.SHOWN)} objects to {file}\n")
    assert ("may lack recent writes" in err) == offline
    assert rla.json("restore", file, "--cluster", new)["objects"] == len(zoo.SHOWN)
    assert zoo.listed(rla, new) == zoo.SHOWN
    rla.ok("counter", "add", "counter", 10, "--cluster", new)
    rla.ok("restore", file, "--merge", "--cluster", new)
    assert rla.ok("counter", "read", "counter", "--cluster", new) == "8\n"


@pytest.mark.parametrize("offline", [False, True])
def test_the_tokens_of_a_deleted_lock_go_on_rising_after_a_restore(rla, threaded, file, offline):
    (old,), (new,), tokens = threaded.cluster(1), threaded.cluster(1), []

    async def take_and_delete(client):
        for _ in range(3):
            async with Lock(client, "job") as held:
                tokens.append(held.token)
            await client.delete("job")

    in_python([old], take_and_delete)
    if offline:
        threaded.stop(old)
    source = ["--data", threaded.folders[old]] if offline else ["--cluster", old]
    assert rla.json("backup", file.with_name("new"), *source)["objects"] == 0
    assert rla.json("restore", file.with_name("new"), "--cluster", new)["objects"] == 0
    in_python([new], take_and_delete)
    assert tokens == sorted(set(tokens))


@pytest.mark.parametrize("order", [1, -1])
def test_the_folders_of_stopped_replicas_merge_into_the_latest_keys(rla, threaded, tmp_path, order):
    (behind, ahead, third), (new,) = threaded.cluster(3), threaded.cluster(1)

    def kv(*arguments):
        return rla.json("kv", arguments[0], "kv", *arguments[1:], "--cluster", ahead)

    threaded.stop(third)  # so that both of the others have every write
    for key in "changed", "deleted", "kept":
        kv("set", key, "old")
    threaded.stop(behind)
    threaded.start(third, folder=threaded.folders[third])
    versions = {key: kv("set", key, "new")["version"] for key in ("changed", "deleted", "added")}
    kv("delete", "deleted")
    threaded.stop(ahead)
    for number, address in enumerate([behind, ahead][::order]):
        file = tmp_path / f"backup-{number}"
        assert rla.json("backup", file, "--data", threaded.folders[address])["objects"] == 1
        rla.ok("restore", file, "--merge", "--cluster", new)
    assert zoo.listed(rla, new) == {"kv": {"added": "new", "changed": "new", "kept": "old"}}
    for key, version in versions.items():
        assert rla.json("kv", "set", "kv", key, "", "--cluster", new)["version"] > version


def test_a_merge_leaves_later_keys_and_brings_a_deleted_cas_map_back(rla, threaded, tmp_path):
    (address,), file = threaded.cluster(1), tmp_path / "backup"
    cluster = "--cluster", address
    for key in "ab":
        rla.ok("kv", "set", "kv", key, "old", *cluster)
    rla.ok("backup", file, *cluster)
    version = rla.json("kv", "set", "kv", "a", "new", *cluster)["version"]
    rla.ok("kv", "delete", "kv", "b", *cluster)
    rla.ok("restore", file, "--merge", *cluster)
    assert zoo.listed(rla, address) == {"kv": {"a": "new"}}
    rla.ok("delete", "kv", *cluster)
    in_python([address], lambda client: CASMap(client, "kv", str, int).set("c", 1))
    assert "all but 1 object," in rla.fails(5, "restore", file, "--merge", *cluster)
    rla.ok("delete", "kv", *cluster)
    rla.ok("restore", file, "--merge", *cluster)
    assert zoo.listed(rla, address) == {"kv": {"a": "old", "b": "old"}}
    assert rla.json("kv", "get", "kv", "a", *cluster)["version"] > version


def test_a_backup_under_load_has_all_earlier_writes(rla, threaded, file):
    (old,), (new,) = threaded.cluster(1), threaded.cluster(1)
    expected = {f"n{number}": number for number in range(1100)}  # several pages and batches

    async def back_up_while_writing(client):
        async with trio.open_nursery() as nursery:
            for name, number in expected.items():
                nursery.start_soon(MaxRegister(client, name, int).write, number)
        busy = MaxRegister(client, "busy", int)
        await busy.write(1)

        async def keep_writing():
            while True:
                await busy.write(await busy.read() + 1)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_writing)
            await trio.to_thread.run_sync(rla.ok, "backup", file, "--cluster", old)
            nursery.cancel_scope.cancel()

    elements = [f"{number:04}" + "x" * 300 for number in range(2000)]  # a set of several parts
    rla.ok("set", "add", "large", *elements, "--cluster", old)
    entries = dict.fromkeys(elements, "x")
    in_python([old], lambda client: Map(client, "map", str, str).update(entries))
    in_python([old], back_up_while_writing)
    rla.ok("restore", file, "--cluster", new)
    restored = zoo.listed(rla, new)
    assert restored.pop("large") == elements and restored.pop("map") == entries
    assert restored.pop("busy") >= 1 and restored == expected


def test_an_interrupted_restore_resumes_only_with_merge(rla, threaded, file, monkeypatch):
    (address,), load = threaded.cluster(1), catalogue.load

    async def load_only_the_first(client, record):
        if record.name == FLAG.name:
            await load(client, record)
            raise Unavailable("no quorum")

    with monkeypatch.context() as patch:
        patch.setattr(catalogue, "load", load_only_the_first)
        assert "--merge" in rla.fails(4, "restore", file, "--cluster", address)
    assert "already has objects" in rla.fails(5, "restore", file, "--cluster", address)
    assert zoo.listed(rla, address) == {"raised": True}
    rla.ok("restore", file, "--merge", "--cluster", address)
    assert zoo.listed(rla, address) == {"raised": True, "second": True}


def test_every_cut_and_every_changed_byte_is_noticed(file):
    with writing(file, "cluster") as append:
        append([FLAG, FLAG._replace(name="second")])
    good = file.read_bytes()
    cuts = [good[:size] for size in range(len(good))]
    flips = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(len(good))]
    for damaged in [*cuts, *flips, good + b"\0"]:
        file.write_bytes(damaged)
        with pytest.raises(StorageError), reading(file):
            pass


def test_a_bad_backup_loads_nothing(rla, threaded, file):
    (address,), good = threaded.cluster(1), file.read_bytes()
    for data, message in [
        (good[:-1], "cut short"),
        (good.replace(b"second", b"Second"), "checksum"),
        (good.replace(b"\n\0\4", b"\n\0\5"), "has format 5"),
        (b"some other file", "not an rla backup"),
    ]:
        file.write_bytes(data)
        assert message in rla.fails(6, "restore", file, "--cluster", address)
    file.unlink()
    assert "No such file" in rla.fails(6, "restore", file, "--cluster", address)
    with writing(file) as append:
        append([FLAG, Record("ill-typed", "MaxRegister[int] as max[int]", (b"",))])
    assert "ill-typed" in rla.fails(6, "restore", file, "--cluster", address)
    assert zoo.listed(rla, address) == {}


def test_a_failed_backup_leaves_the_earlier_one_and_nothing_else(rla, threaded, file, monkeypatch):
    before, blank, (address,) = contents(file.parent), threaded.start(), threaded.cluster(1)
    rla.fails(4, "backup", file, "--cluster", blank, "--timeout", 0.1)
    threaded.stop(blank)
    assert "blank" in rla.fails(6, "backup", file, "--data", threaded.folders[blank])
    assert "data folder" in rla.fails(6, "backup", file, "--data", file.parent / "missing")
    assert "data folder" in rla.fails(6, "backup", file, "--data", file.parent)

    async def terminated(*arguments, **options):
        signal.raise_signal(signal.SIGTERM)
        await trio.sleep_forever()

    with monkeypatch.context() as patch:
        patch.setattr(catalogue, "scan", terminated)
        rla.fails(143, "backup", file, "--cluster", address)

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    rla.ok("restore", file, "--cluster", address)
    monkeypatch.setattr(os, "fsync", full)
    assert "No space" in rla.fails(6, "backup", file, "--cluster", address)
    assert contents(file.parent) == before


def test_a_backup_overwrites_only_a_backup(rla, shared, tmp_path):
    (tmp_path / "notes").write_text("precious")
    for target in (tmp_path / "notes", tmp_path):
        assert "is not a backup" in rla.fails(6, "backup", target)
    assert "No such file" in rla.fails(6, "backup", tmp_path / "missing" / "backup")
    assert contents(tmp_path) == {"notes": b"precious"}


def test_an_empty_cluster_does_not_replace_a_good_backup(rla, threaded, file):
    (fresh,), before = threaded.cluster(1), contents(file.parent)
    assert "holds 2 objects" in rla.fails(6, "backup", file, "--cluster", fresh)
    assert contents(file.parent) == before


def test_only_the_same_cluster_replaces_a_backup_with_a_smaller_one(rla, threaded, file):
    (address,), (other,) = threaded.cluster(1), threaded.cluster(1)
    rla.ok("restore", file, "--cluster", address)
    rla.ok("backup", file, "--cluster", address)
    rla.ok("delete", "second", "--cluster", address)
    assert rla.json("backup", file, "--cluster", address)["objects"] == 1
    assert "of one cluster" in rla.fails(6, "backup", file, "--cluster", other)
    rla.ok("delete", "raised", "--cluster", address)
    threaded.stop(address)  # one folder may merely be behind
    assert "holds 1" in rla.fails(6, "backup", file, "--data", threaded.folders[address])


@pytest.mark.parametrize("offline", [False, True])
def test_what_was_deleted_is_in_no_backup(rla, threaded, tmp_path, offline):
    (address,) = threaded.cluster(1)
    rla.ok("put", "name", "secret", "--cluster", address)
    rla.ok("map", "set", "map", "key", "secret" * 200, "--cluster", address)
    rla.ok("kv", "set", "kv", "key", "secret" * 200, "--cluster", address)
    rla.ok("kv", "delete", "kv", "key", "--cluster", address)
    rla.ok("delete", "name", "--cluster", address)
    rla.ok("map", "delete", "map", "key", "--cluster", address)
    if offline:
        threaded.stop(address)
    source = ["--data", threaded.folders[address]] if offline else ["--cluster", address]
    assert rla.json("backup", tmp_path / "backup", *source)["objects"] == 2
    assert b"secret" not in (tmp_path / "backup").read_bytes()


def test_a_name_that_has_another_type_now_holds_up_no_other(rla, threaded, file):
    (address,) = threaded.cluster(1)
    rla.ok("put", "raised", "text", "--cluster", address)
    err = rla.fails(5, "restore", file, "--merge", "--cluster", address)
    assert "'raised' is a Register[str]" in err and "all but 1 object" in err
    assert zoo.listed(rla, address) == {"raised": "text", "second": True}
    rla.ok("delete", "raised", "--cluster", address)
    rla.ok("restore", file, "--merge", "--cluster", address)
    assert zoo.listed(rla, address) == {"raised": True, "second": True}

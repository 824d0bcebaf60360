"""`CASMap`: its calls, their costs, and its keys through deletion, expiry, erasure and restore."""

from datetime import timedelta

import pytest

from rla.adt import CASMap, CASRegister, Entry, Map, Register
from rla.adt.restoring import restore_object
from rla.core import Conflict, InvalidValue, LimitExceeded, TypeMismatch, Unavailable
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.keys import RETIRED, key_name, key_type, map_of
from rla.core.cluster.protocol.messages import (
    BatchRequest,
    BatchResponse,
    Outbid,
    Page,
    Record,
    Scan,
)
from rla.core.cluster.protocol.sizes import Sizes
from rla.core.codec.values import codec_for
from rla.core.lattices import ballots
from rla.core.lattices.key import KeyValue
from rla.transports.memory.cluster import OpenCluster
from tests.adt.traffic import erased, follow, in_virtual_time, leftovers, replace_all, rounds, tap


def store(client, name="kv"):
    return CASMap(client, name, str, int)


def stored_names(cluster):
    up = [replica.state for replica in cluster.replicas.values() if replica.up]
    return {name for state in up for name in state._objects.entries}


def applied(changes):
    contents = {}
    for each in changes:
        assert contents.keys() >= each.deleted
        contents = {key: value for key, value in contents.items() if key not in each.deleted}
        contents |= each.set
    return contents


async def together(cluster, calls):
    return [await task for task in [cluster.spawn(call) for call in calls]]


def steer(cluster):
    """Stops anti-entropy. Gives a dict: by type of request, the replicas that it misses."""
    missed = {}

    def drop(sender, receiver, message):
        is_pull = isinstance(message, Scan) and message.round < 0
        return is_pull or receiver in missed.get(type(message), ())

    tap(cluster, drop)
    return missed


# Calls


@in_virtual_time
async def test_set_get_and_delete(cluster):
    kv = store(cluster.client())
    assert (await kv.get("a"), await kv.get("a", 0), await kv.entry("a")) == (None, 0, None)
    first, second = await kv.set("a", 1), await kv.set("a", 1)
    assert 0 < first < second
    assert await store(cluster.client()).entry("a") == Entry(1, second)
    assert (await kv.delete("a"), await kv.delete("a"), await kv.get("a")) == (True, False, None)


@in_virtual_time
async def test_a_condition_that_fails_has_no_effect(cluster):
    kv = store(cluster.client())
    with pytest.raises(Conflict, match=r"'a' in 'kv' has no entry.*version 5"):
        await kv.set("a", 1, if_version=5)
    version = await kv.set("a", 1, if_version=0)
    for wrong in 0, version + 1:
        for call in kv.set("a", 2, if_version=wrong), kv.delete("a", if_version=wrong):
            with pytest.raises(Conflict, match=f"is at version {version}"):
                await call
        with pytest.raises(Conflict):
            await kv.touch("a", 0.1, if_version=wrong)
    await cluster.sleep(5)
    assert await kv.entry("a") == Entry(1, version)
    assert await kv.delete("a", if_version=version)
    assert not await kv.delete("a", if_version=0)
    with pytest.raises(Conflict):
        await kv.set("a", 3, if_version=version)


@in_virtual_time
async def test_of_many_clients_one_creates_a_key_and_each_update_counts(cluster):
    async def create(number):
        try:
            return await store(cluster.client()).set("leader", number, if_version=0)
        except Conflict:
            return None

    assert sum(map(bool, await together(cluster, map(create, range(10))))) == 1
    updates = [store(cluster.client()).update("n", lambda n: (n or 0) + 1) for _ in range(10)]
    assert sorted(await together(cluster, updates)) == list(range(1, 11))


@pytest.mark.parametrize("is_key", [True, False])
@in_virtual_time
async def test_an_error_on_a_value_that_is_out_of_date_never_escapes(cluster, is_key):
    def update(client, function):
        if is_key:
            return store(client).update("a", function)
        return CASRegister(client, "a", int).update(function)

    slow, other, seen = cluster.client(), cluster.client(), []
    await update(slow, lambda _: 0)
    tap(cluster, drop=lambda _, __, message: isinstance(message, Outbid))
    await update(other, lambda _: 4)
    assert await update(slow, lambda value: seen.append(value) or 8 // value) == 2
    assert seen[0] == 0
    with pytest.raises(ZeroDivisionError):
        await update(slow, lambda value: 8 // (value - 2))
    assert await update(other, lambda value: value) == 2


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda kv: kv.get(1), InvalidValue, "a key of 'kv': expected str"),
        (lambda kv: kv.get("k" * 2000), LimitExceeded, "a key takes 2,002 bytes"),
        (lambda kv: kv.set("a", "b"), InvalidValue, "at the key 'a'"),
        (lambda kv: kv.set("a", 1, 0), InvalidValue, "ttl"),
        (lambda kv: kv.set("a", 1, True), InvalidValue, "ttl"),
        (lambda kv: kv.set("a", 1, float("nan")), InvalidValue, "ttl"),
        (lambda kv: kv.set("a", 1, timedelta(0)), InvalidValue, "ttl"),
        (lambda kv: kv.touch("a", None), InvalidValue, "takes a ttl"),
        (lambda kv: kv.set("a", 1, if_version=-1), InvalidValue, "if_version"),
        (lambda kv: kv.delete("a", if_version="1"), InvalidValue, "if_version"),
        (lambda kv: kv.delete("a", if_version=False), InvalidValue, "if_version"),
        (lambda kv: kv.update("a", 1), InvalidValue, "takes a function"),
        (lambda kv: kv.entries(1), InvalidValue, "expected str"),
    ],
)
@in_virtual_time
async def test_bad_input_is_refused_before_anything_is_sent(cluster, call, error, words):
    client, traffic = cluster.client(), tap(cluster)
    with pytest.raises(error, match=words):
        await call(store(client))
    assert rounds(traffic, client) == 0


@pytest.mark.parametrize("has_connected", [True, False])
@in_virtual_time
async def test_a_timeout_names_the_map_and_the_silent_replicas(cluster, has_connected):
    client = cluster.client(timeout=2)
    if has_connected:
        await store(client).set("a", 1)
    cluster.partition(client)
    for call in store(client).set("a", 2), store(client).get("b"):
        with pytest.raises(Unavailable, match=r"on 'kv' timed out.*r1:7400.*r2:7400"):
            await call


@in_virtual_time
async def test_a_name_has_one_type_and_its_keys_are_hidden(cluster):
    client = cluster.client()
    await Register(client, "taken", int).write(1)
    await store(client).set("a", 1)
    await store(client, "kv!").set("a", 2)
    assert await client.names() == ["kv", "kv!", "taken"]
    other = CASMap(client, "kv", str, str)
    wrong = store(client, "taken").get("a"), store(client, "taken").entries(), other.entries()
    for call in *wrong, other.set("b", ""), Map(client, "kv", str, int).read():
        with pytest.raises(TypeMismatch, match=r"CASMap\[str, ?int\]"):
            await call
    assert await store(client).entries() == {"a": Entry(1, 1)}


@pytest.mark.parametrize(
    ("keys", "prefix", "expected"),
    [
        (["b", "", "a/é", "a", "a/1", "a\0", "a0"], "a/", ["a/1", "a/é"]),
        (["a\0b", "a", "a\1"], "a\0", ["a\0b"]),
        (["b", "", "a"], "", ["", "a", "b"]),
        ([b"\0", b"\0\0", b"\1", b""], b"\0", [b"\0", b"\0\0"]),
        ([10, -1, 2, 300], None, [-1, 2, 10, 300]),
    ],
)
@in_virtual_time
async def test_entries_come_in_the_order_of_their_keys(cluster, keys, prefix, expected):
    kv = CASMap(cluster.client(), "kv", type(keys[0]), int)
    await together(cluster, [kv.set(key, 1) for key in keys])
    assert list(await kv.entries(prefix)) == expected


def test_other_keys_have_no_prefix(cluster):
    with pytest.raises(InvalidValue, match="only str and bytes"):
        CASMap(cluster.client(), "kv", int, int).changes(1)


# Costs


@in_virtual_time
async def test_rounds(cluster):
    mine, other = cluster.client(), cluster.client()
    await store(other).set("old", 1)
    await mine.members()
    await cluster.sleep(6)
    traffic, kv = tap(cluster), store(mine)
    for call, expected in [
        (kv.get("old"), 1),
        (kv.get("absent"), 1),
        (kv.set("new", 1), 2),
        (kv.set("new", 2), 1),
        (kv.touch("new", 60), 1),
        (kv.delete("new"), 1),
        (kv.set("old", 2), 2),
    ]:
        await call
        assert rounds(traffic, mine) == expected


@in_virtual_time
async def test_a_listing_and_a_feed_are_sent_only_what_they_lack(cluster):
    writer, reader = cluster.client(), cluster.client()
    keys = [f"{folder}/{number}" for folder in "ab" for number in range(100)]
    await together(cluster, [store(writer).set(key, 0) for key in [*keys, "c/1"]])
    await cluster.sleep(6)
    traffic = tap(cluster)

    def states_sent():
        sent = [message for _, receiver, message in traffic if receiver == reader.name]
        traffic.clear()
        pages = sum(len(each.records) for each in sent if isinstance(each, Page))
        return pages + sum(len(each.answers) for each in sent if isinstance(each, BatchResponse))

    assert list(await store(reader).entries("c/")) == ["c/1"]
    assert states_sent() <= 3
    assert await reader.names() == ["kv"]
    assert states_sent() <= 3
    seen = follow(cluster, store(reader).changes("a/"))
    await cluster.sleep(3)
    states_sent()
    await store(writer).set("b/1", 1)
    await cluster.sleep(20)
    assert states_sent() == 0
    await store(writer).set("a/1", 1)
    await cluster.sleep(0.1)
    assert (seen[1].set, len(seen)) == ({"a/1": 1}, 2)
    assert states_sent() <= 12


# Expiry


@pytest.mark.parametrize("ttl", [0.05, 2, timedelta(seconds=20)])
@in_virtual_time
async def test_an_entry_expires_in_time_with_no_client_connected(cluster, ttl):
    seconds, client = ttl.seconds if isinstance(ttl, timedelta) else ttl, cluster.client()
    await store(client).set("warm", 0)
    began = cluster.now
    await together(cluster, [store(client).set(key, 1, ttl) for key in "abcdef"])
    cluster.crash(client)
    states = cluster.replicas.values()
    while not any(each.state._ledger.overdue for each in states):
        await cluster.sleep(0.01)
    assert cluster.now >= began + seconds
    await cluster.sleep(began + seconds + 3 - cluster.now)
    assert max(len(each.state._ledger.garbage) for each in states) == 6
    assert list(await store(cluster.client()).entries()) == ["warm"]


@in_virtual_time
async def test_a_touch_puts_expiry_off_and_shows_nowhere(cluster):
    kv = store(cluster.client())
    version = await kv.set("a", 1, ttl=2)
    entries, changes = follow(cluster, kv.watch("a")), follow(cluster, kv.changes())
    for _ in range(10):
        await cluster.sleep(1.5)
        assert await kv.touch("a", 2, if_version=version)
    assert (entries, len(changes)) == ([Entry(1, version)], 1)
    await cluster.sleep(5)
    assert (entries[1:], changes[1].deleted, await kv.touch("a", 2)) == ([None], {"a"}, False)


@in_virtual_time
async def test_failed_conditions_do_not_put_expiry_off_and_a_set_ends_the_ttl(cluster):
    kv = store(cluster.client())
    await together(cluster, [kv.set("a", 1, ttl=2), kv.set("b", 1, ttl=2)])
    await kv.set("b", 2)
    began = cluster.now
    while True:
        try:
            await store(cluster.client()).set("a", 2, if_version=0)
            break
        except Conflict:
            await cluster.sleep(0.5)
    assert cluster.now - began < 3
    await cluster.sleep(5)
    assert (await kv.get("a"), await kv.get("b")) == (2, 2)


def test_a_touch_that_arrives_as_the_ttl_runs_out_is_not_itself_due():
    cluster = OpenCluster(sizes=Sizes(expiring_keys=0))
    kv = store(cluster.client())
    cluster.run(kv.set("b", 1))
    cluster.advance(3)
    cluster.run(kv.set("a", 1, ttl=1))
    cluster.advance(0.9)
    network = cluster._network
    network.delays = lambda *letter: [0.5 if isinstance(letter[2], BatchRequest) else 0.001]
    assert cluster.run(kv.touch("a", 60))
    network.delays = network.random_delays
    assert cluster.run(kv.touch("a", 60))


def test_readers_expire_what_the_replicas_have_yet_to_get_to():
    cluster = OpenCluster(sizes=Sizes(expiring_keys=0))
    kv = store(cluster.client())
    for key in "abc":
        cluster.run(kv.set(key, 1, ttl=1))
    cluster.advance(1.5)
    assert (cluster.run(kv.get("a")), cluster.run(kv.touch("b", 9))) == (None, False)
    assert cluster.run(kv.entries()) == {}


@in_virtual_time
async def test_a_ttl_goes_on_through_restarts_and_a_change_of_all_members(cluster):
    client = cluster.client()
    await store(client).set("a", 1, ttl=40)
    began = cluster.now
    for address in cluster.addresses:
        await cluster.sleep(6)
        cluster.restart(address)
    await cluster.sleep(6)
    await replace_all(cluster, client)
    async for entry in store(client).watch("a"):
        if entry is None:
            break
    assert 39.9 < cluster.now - began < 43


# Versions and space


@pytest.mark.parametrize("how", ["delete", "expire", "delete the map"])
@pytest.mark.parametrize("then", ["nothing", "erasure", "restart", "replacement"])
@in_virtual_time
async def test_versions_only_rise(cluster, how, then):
    client = cluster.client()
    kv = store(client)
    for value in range(5):
        last = await kv.set("a", value, ttl=1 if how == "expire" else None)
    await {"delete": lambda: kv.delete("a"), "expire": lambda: cluster.sleep(6)}.get(
        how, lambda: client.delete("kv")
    )()
    if then != "nothing":
        await erased(cluster)
        assert stored_names(cluster) <= {"kv", RETIRED}
    if then == "restart":
        for address in cluster.addresses:
            cluster.restart(address)
    addresses = await replace_all(cluster, client) if then == "replacement" else None
    assert await store(cluster.client(addresses)).set("a", 0, if_version=0) > last
    assert await kv.set("a", 0) > last + 1


@in_virtual_time
async def test_deleting_the_name_ends_its_keys_even_at_a_replica_that_missed_it(cluster):
    client, (r1, _, r3) = cluster.client(), cluster.addresses
    kv = store(client)
    await together(cluster, [kv.set(key, 1) for key in "abc"])
    await cluster.sleep(6)
    seen, changes = follow(cluster, kv.watch("a")), follow(cluster, kv.changes())
    await cluster.sleep(1)
    cluster.crash(r3)
    await client.delete("kv")
    await cluster.sleep(0.5)
    assert (seen[-1], applied(changes)) == (None, {})
    cluster.crash(r1)
    cluster.restart(r3)
    saved = []
    await catalogue.back_up(client, saved.append)
    assert {record.name for record in saved} == {RETIRED}
    assert (await kv.entries(), await kv.get("b"), await client.names()) == ({}, None, [])
    await Register(client, "kv", int).write(1)


@in_virtual_time
async def test_a_change_just_after_the_name_was_deleted_succeeds(cluster):
    client = cluster.client()
    await store(client).set("a", 1)
    await cluster.client().delete("kv")
    await store(client).set("a", 2, if_version=0)
    assert not leftovers(client)


@in_virtual_time
async def test_a_replica_that_never_had_a_key_rules_out_a_change_after_the_deletion(cluster):
    client, missed, (r1, _, r3) = cluster.client(), steer(cluster), cluster.addresses
    await store(client).set("b", 1)
    await cluster.sleep(3)
    missed[BatchRequest] = [r3]
    await store(client).set("a", 1)
    missed[BatchRequest] = [r1]
    await cluster.client().delete("kv")
    assert await store(client).set("a", 2) > 1


def test_versions_rise_although_the_members_left_before_they_erased_a_key():
    cluster = OpenCluster(sizes=Sizes(erased_names=0, epoch_beats=0))
    client = cluster.client()
    last = cluster.run(store(client).set("a", 1))
    cluster.run(store(client).delete("a"))
    while min(each.state._objects.epoch for each in cluster.replicas.values()) < 5:
        cluster.advance(1)
    addresses = cluster.run(replace_all(cluster, client))
    assert not any(map(map_of, stored_names(cluster)))
    assert cluster.run(store(cluster.client(addresses)).set("a", 2)) > last


@in_virtual_time
async def test_new_keys_do_not_make_the_cluster_reclaim(cluster):
    kv = store(cluster.client())
    await together(cluster, [kv.set(str(number), 1) for number in range(20)])
    await cluster.sleep(30)
    assert not any(each.state._ledger.garbage for each in cluster.replicas.values())


async def backup_of(client):
    saved = []
    await catalogue.back_up(client, saved.append)
    return saved


def restored(*backups):
    cluster = OpenCluster(sizes=Sizes())
    client = cluster.client()
    for record in [record for backup in backups for record in backup]:
        cluster.run(restore_object(client, record))
    return cluster, store(client)


def test_a_restore_gives_versions_above_all_of_the_old_cluster(cluster):
    client = cluster.client()
    kv, last = store(client), {}
    for key in "erased", "deleted", "kept", "mortal":
        for value in range(3):
            last[key] = cluster.run(kv.set(key, value, ttl=500 if key == "mortal" else None))
        if key in ("erased", "deleted"):
            cluster.run(kv.delete(key))
        if key == "erased":
            cluster.run(erased(cluster))
    saved = cluster.run(backup_of(client))
    last = {key: cluster.run(kv.set(key, 9)) for key in last}
    new, kv = restored(saved, saved)
    found = new.run(kv.entries())
    assert {key: entry.value for key, entry in found.items()} == {"kept": 2, "mortal": 2}
    assert found["kept"].version > last["kept"]
    assert all(new.run(kv.set(key, 0)) > last[key] for key in ("erased", "deleted"))
    new.advance(503)
    assert new.run(kv.get("mortal")) is None


@pytest.mark.parametrize("order", [1, -1])
def test_of_several_backups_the_latest_state_of_each_key_wins(cluster, order):
    client = cluster.client()
    kv = store(client)
    cluster.run(together(cluster, [kv.set("a", 1), kv.set("b", 1)]))
    earlier = cluster.run(backup_of(client))
    cluster.run(together(cluster, [kv.set("a", 2), kv.delete("b")]))
    new, kv = restored(*[earlier, cluster.run(backup_of(client))][::order])
    assert {key: entry.value for key, entry in new.run(kv.entries()).items()} == {"a": 2}


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_saved_values_with_one_version_the_later_ballot_wins(order):
    def saved(ballot, value):
        held = KeyValue(5, codec_for(int).encode(value))
        state = ballots.accept(ballots.Accepted(ballot, (ballot,), held.data))
        name, kind = key_name("kv", codec_for(str).encode("a")), key_type("CASMap[str,int]")
        return [Record(name, kind.text, (kind.lattice.dump(state),))]

    new, kv = restored(*[saved(10, 1), saved(20, 2)][::order])
    assert new.run(kv.get("a")) == 2


# Feeds


@pytest.mark.parametrize("meanwhile", ["nothing", "erasure", "replacement", "deletion of the map"])
@in_virtual_time
async def test_a_feed_that_was_cut_off_catches_up(cluster, meanwhile):
    writer, reader = cluster.client(), cluster.client(timeout=None)
    kv = store(writer)
    await together(cluster, [kv.set(key, 1) for key in "abc"])
    changes, entries = (
        follow(cluster, store(reader).changes()),
        follow(cluster, store(reader).watch("a")),
    )
    await cluster.sleep(6)
    cluster.partition(reader)
    if meanwhile == "deletion of the map":
        await writer.delete("kv")
        await kv.set("c", 1)
    await together(cluster, [kv.delete("a"), kv.set("b", 2), kv.set("d", 1)])
    if meanwhile != "nothing":
        await erased(cluster)
    if meanwhile == "replacement":
        await writer.reconfigure(add=[cluster.start_replica()], remove=cluster.addresses[:1])
    cluster.heal()
    await cluster.sleep(5)
    assert (applied(changes), entries[-1]) == ({"b": 2, "c": 1, "d": 1}, None)


@in_virtual_time
async def test_a_feed_does_not_take_a_promise_at_a_replica_that_is_behind_for_a_deletion(cluster):
    client, missed, (r1, r2, r3) = cluster.client(), steer(cluster), cluster.addresses
    missed[BatchRequest] = missed[Scan] = [r3]
    await store(client).set("a", 1)
    changes = follow(cluster, store(client).changes())
    await cluster.sleep(1)
    missed[BatchRequest] = [r1]
    await store(client).set("b", 1)
    missed[BatchRequest] = [r1, r2]
    with pytest.raises(Unavailable):
        await store(cluster.client(timeout=1)).set("a", 2)
    missed[BatchRequest] = missed[Scan] = [r1]
    await cluster.sleep(20)
    assert (applied(changes), any(each.deleted for each in changes)) == ({"a": 1, "b": 1}, False)


@pytest.mark.parametrize("is_planted", [False, True])
def test_a_feed_finds_a_value_that_was_settled_with_no_change_at_the_replica_that_had_it(
    is_planted,
):
    """The planted fault is to forget the unsettled keys. Chance does not give a run like this."""
    cluster = OpenCluster(sizes=Sizes(page_names=1))
    writer, missed, (r1, r2, r3) = cluster.client(timeout=1), steer(cluster), cluster.addresses
    keys = store(cluster.client())._range(None)

    def news():
        return [held.version for held in cluster.run(keys.refresh()).values()]

    cluster.run(store(writer).set("a", 1))
    missed[BatchRequest] = missed[Scan] = [r3]
    cluster.run(store(writer).set("z", 1))
    assert news() == [1, 1]
    missed[BatchRequest] = [r1, r3]
    with pytest.raises(Unavailable):
        cluster.run(store(writer).set("z", 2))
    cluster.crash(writer)
    missed[BatchRequest] = [r2]
    assert news() == []
    missed[BatchRequest], missed[Scan] = [r3], [r1]
    cluster.run(store(cluster.client()).set("a", 2))
    assert cluster.run(store(cluster.client()).get("z")) == 2
    if is_planted:
        keys._position = keys._position._replace(unsettled={})
    assert news() == ([2] if is_planted else [2, 2])


@in_virtual_time
async def test_a_feed_says_when_it_is_stale_and_when_it_is_current_again(cluster):
    client = cluster.client()
    feed = store(client).changes(stale_after=2)
    assert (await anext(feed)).set == {}
    waiting = cluster.spawn(anext(feed))
    await cluster.sleep(10)
    cluster.partition(client)
    cut_at = cluster.now
    with pytest.raises(Unavailable, match="the watch on 'kv' may be stale"):
        await waiting
    assert cluster.now - cut_at <= 2.2
    cluster.heal()
    assert (await anext(feed)).set == {}

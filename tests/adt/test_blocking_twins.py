"""`rla.adt.blocking` has all that `rla.adt` has, and a forgotten `run` is an error."""

import inspect
from contextlib import asynccontextmanager

import pytest

from rla import adt
from rla.adt import blocking
from rla.adt.twin import Block
from rla.core import Conflict, InvalidValue, RlaError, Unavailable
from rla.transports import Client
from rla.transports.blocking import TimedOut, connect
from rla.transports.memory import Cluster
from rla.transports.plain import PlainCalls
from tests.transports.threaded_cluster import cluster_for_the_module, dead_address  # noqa: F401

HANDLES = [
    name
    for name in adt.__all__
    if inspect.isclass(cls := getattr(adt, name))
    and name != "Held"
    and "client" in inspect.signature(cls.__init__).parameters
]
PAIRS = {name: (getattr(adt, name), getattr(blocking, name, None)) for name in HANDLES}
PAIRS["Held"] = (adt.Held, blocking.Held)
PAIRS["Client"] = (Client, PlainCalls)
PLAIN_NAMES = {"__aenter__": "__enter__", "__aexit__": "__exit__"}
ARGUMENTS = {"values": int, "keys": int, "size": 2, "adt": adt.MaxADT(int)}


@pytest.fixture(scope="module")
def client(addresses):
    with connect(addresses) as client:
        yield client


def operations(cls):
    names = [name for name in dir(cls) if not name.startswith("_") or name in PLAIN_NAMES]
    return {name: getattr(cls, name) for name in names if name != "submit"}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default) for each in found]


def test_every_handle_has_a_twin():
    assert sorted(blocking.__all__) == sorted([*HANDLES, "BlockingCaller", "Held"])
    assert len(HANDLES) >= 10


@pytest.mark.parametrize("name", PAIRS)
def test_every_method_has_a_plain_twin_with_the_same_parameters(name):
    original, twin = PAIRS[name]
    assert twin, f"add {name} to adt/blocking.py"
    if name in HANDLES:
        assert parameters(twin.__init__) == parameters(original.__init__)
    timeout = ("timeout", inspect.Parameter.KEYWORD_ONLY, None)
    for method, function in operations(original).items():
        if name == "Client" and method in ("delete", "with_timeout"):  # plain on the client itself
            continue
        plain = getattr(twin, PLAIN_NAMES.get(method, method), None)
        assert plain, f"{twin.__module__}.{twin.__name__} lacks {method}"
        assert not inspect.iscoroutinefunction(plain)
        if callable(function) and method not in PLAIN_NAMES:
            assert parameters(plain) in (parameters(function), [*parameters(function), timeout])


@pytest.mark.parametrize("name", PAIRS)
def test_a_call_that_was_not_run_is_neither_true_nor_false(client, name):
    def required(function):
        return [name for name, _, default in parameters(function) if default is inspect._empty]

    cls = PAIRS[name][0]
    if cls is adt.Held:
        handle = client.run(adt.Lock(client, "unrun lock").acquire())
    else:
        extra = {each: ARGUMENTS[each] for each in required(cls)[2:]}
        handle = client if cls is Client else cls(client, "unrun", **extra)
    calls = [m for m, f in operations(cls).items() if inspect.iscoroutinefunction(f)]
    assert calls and isinstance(handle, cls)
    for method in set(calls) - set(PLAIN_NAMES) - ({"delete"} if cls is Client else set()):
        for use in (bool, lambda call: call == 1):
            call = getattr(handle, method)(**dict.fromkeys(required(getattr(cls, method))[1:]))
            with pytest.raises(RlaError, match=rf"{method}\(\) has not been run.*client\.run"):
                use(call)


def test_each_twin_works(client):
    flag = blocking.AbortFlag(client, "flag")
    assert (flag.check(), flag.abort(), flag.wait(), flag.check()) == (False, None, None, True)
    highest = blocking.MaxRegister(client, "max", int)
    assert (highest.write(7), highest.read(), highest.wait_for(3)) == (None, 7, 7)
    words = blocking.GrowSet(client, "set", str)
    words.add("a")
    words.update(["b"])
    assert words.read() == words.wait_for({"b"}) == {"a", "b"}
    text = blocking.Register(client, "register", str)
    assert (text.write("x"), text.read(), text.clear(), text.read()) == (None, "x", None, None)
    slots = blocking.Snapshot(client, "snapshot", int, size=2)
    assert (slots.update(1, 5), slots.snapshot()) == (None, (None, 5))
    hits = blocking.Counter(client, "counter")
    assert (hits.add(), hits.add(2), hits.read(), hits.wait_until(bool)) == (None, None, 3, 3)
    assert [blocking.ConflictDetector(client, "cd", int).check(n) for n in (1, 2)] == [False, True]
    assert blocking.CommitAdopt(client, "ca", int).propose(1) == adt.Commit(1)
    assert blocking.SafeAgreement(client, "sa", int).propose(3) == 3
    own = blocking.Replicated(client, "own", kind := adt.MaxADT(int))
    assert (own.apply(kind.write(4)), own.read(), own.wait_for(2)) == (None, 4, 4)
    assert repr(own) == "<blocking Replicated 'own'>"


def test_a_map_and_its_deletion(client):
    ages = blocking.Map(client, "ages", str, int)
    changes = ages.changes(timeout=30)
    ages.set("ann", 1, ttl=600)
    ages.update({"bob": 2})
    assert next(changes) == adt.Changes({"ann": 1, "bob": 2}, frozenset())
    ages.delete("ann")
    assert (ages.get("ann"), ages.get("bob"), ages.read()) == (None, 2, {"bob": 2})
    assert (ages.get("ann", 0), ages.get("bob", 0)) == (0, 2)
    client.delete("ages")
    assert next(ages.watch()) == {}


def test_a_cas_map(client):
    kv = blocking.CASMap(client.with_timeout(30), "kv", str, int)
    changes, entries = kv.changes("a", timeout=30), kv.watch("ann", timeout=30)
    version = kv.set("ann", 1, ttl=600, if_version=0)
    assert next(entries) == kv.entry("ann") == adt.Entry(1, version)
    assert kv.update("bob", lambda old: (old or 0) + 2) == 2
    assert (kv.get("bob"), kv.get("eve", 0), list(kv.entries("b"))) == (2, 0, ["bob"])
    assert next(changes) == adt.Changes({"ann": 1}, frozenset())
    for call in kv.set, kv.touch, lambda key, _, **condition: kv.delete(key, **condition):
        with pytest.raises(Conflict):
            call("ann", 5, if_version=version + 1)
    assert kv.touch("ann", 0.01)
    assert (next(entries), next(changes).deleted, kv.delete("bob")) == (None, {"ann"}, True)


def test_a_deletion_is_made_with_or_without_run(client):
    async def within_run(name):
        await client.delete(name)

    hits = blocking.Counter(client, "deleted")
    for delete in (
        client.delete,
        lambda name: client.run(client.delete(prefix=name)),
        lambda name: client.run(within_run(name)),
    ):
        hits.add(1)
        delete("deleted")
        assert hits.read() == 0
    with dead_address() as address, connect(address) as client, pytest.raises(TimedOut):
        client.run(within_run("deleted"), timeout=0.05)


def test_waiting_takes_a_timeout_and_a_watch_goes_on_after_one(client):
    epoch = blocking.MaxRegister(client, "waited", int)
    with pytest.raises(TimedOut):
        epoch.wait_for(1, timeout=0.02)
    values = epoch.watch(timeout=0.5)
    assert next(values) is None
    with pytest.raises(Unavailable):
        next(values)
    epoch.write(4)
    assert next(values) == 4


def test_an_async_block_becomes_a_plain_one(client):
    @asynccontextmanager
    async def counted():
        await (inside := adt.Counter(client, "inside")).add(1)
        try:
            yield await inside.read()
        finally:
            await inside.add(-1)

    with pytest.raises(KeyError, match="1"), Block(client, counted()) as count:
        raise KeyError(count)
    assert blocking.Counter(client, "inside").read() == 0


def test_an_async_client_is_refused():
    with pytest.raises(InvalidValue, match=r"needs a client from rla\.transports\.blocking"):
        blocking.Counter(Cluster().client(), "c")

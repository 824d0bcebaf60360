"""The cases that are searched. In their bounds, `‖` separates clients, and letters are replicas."""

from typing import NamedTuple

from tests.search.cluster import ClusterWorld
from tests.search.explorer import explore
from tests.search.one_lattice import OneLattice, Propose
from tests.search.programs import (
    add,
    delete_cas,
    increment,
    or_mismatch,
    or_unknown,
    read,
    read_cas,
    read_max,
    read_register,
    reconfigure,
    removal,
    swap,
    transfer,
    write_max,
    write_register,
)


class Scenario(NamedTuple):
    title: str
    world: OneLattice | ClusterWorld
    late_answers: bool = True

    def search(self, limit=200_000, reduced=True):
        return explore(self.world, limit=limit, late_answers=self.late_answers, reduced=reduced)

    @property
    def bounds(self):
        return self.world.bounds + ("" if self.late_answers else "; late answers lost")


def proposers(members, *programs, late_answers=True):
    return Scenario("one lattice: proposers", OneLattice(members, *programs), late_answers)


def proposer_and_change(members, change, *after, late_answers=True):
    world = OneLattice(members, [Propose("x")], [change, *after])
    return Scenario("one lattice: a proposer, a reconfiguration", world, late_answers)


def changes(members, *programs, late_answers=True):
    world = OneLattice(members, *programs)
    return Scenario("one lattice: two reconfigurations", world, late_answers)


def _cluster(title, members, *programs, late_answers=True, given=(), **options):
    then = [_READS[act.call.type](act.call.object) for act in given]
    world = ClusterWorld(members, *programs, given=given, then=then, **options)
    return Scenario(f"cluster: {title}", world, late_answers)


_READS = {"set": read, "max": read_max, "register": read_register, "cas": read_cas}
_S, _T = add("s", "old"), add("t", "old")


def adders(members, *, reading, **options):
    programs = ([add("s", each), *[read("s")] * reading] for each in "xy")
    return _cluster("proposers", members, *programs, given=[_S], **options)


def write_and_two_reads(members, **options):
    programs = [write_max("m", 2)], [read_max("m"), read_max("m")]
    given = [write_max("m", 1)]
    return _cluster("max-register write, two reads", members, *programs, given=given, **options)


def two_writes_and_read(members, **options):
    """The second write is the smaller, so the register never holds it."""
    programs = [write_max("m", 3), write_max("m", 2)], [read_max("m")]
    given = [write_max("m", 1)]
    return _cluster("two max-register writes, a read", members, *programs, given=given, **options)


def register(members, writes, reads, **options):
    writer = [write_register("r", 2 + n) for n in range(writes)]
    reader, given = [read_register("r")] * reads, [write_register("r", 1)]
    return _cluster("register writes and reads", members, writer, reader, given=given, **options)


def adder_and_change(members, *program, **options):
    title = "a proposer, a reconfiguration"
    return _cluster(title, members, [add("s", "x")], program, given=[_S], **options)


def transfers(members, *programs, **options):
    return _cluster("two reconfigurations", members, *programs, given=[_S], **options)


def two_names(members, change, **options):
    programs = [add("s", "x"), add("t", "y")], [change, read("s"), read("t")]
    return _cluster("two names during a transfer", members, *programs, given=[_S, _T], **options)


def removals(members, *leaving, act=removal, **options):
    programs = ([act(members, remove=ids)] for ids in leaving)
    return _cluster("racing removals", members, *programs, **options)


def creators(members, *others, **options):
    programs = [or_mismatch(add("n", "x"))], [or_mismatch(write_max("n", 1))], *others
    return _cluster("one new name, two types", members, *programs, ticks=3, **options)


def swappers(members, *programs, **options):
    return _cluster(
        "compare-and-set", members, *programs, given=[swap(None, 1)], ticks=20, **options
    )


_X, _Y, _Z, _QUERY = Propose("x"), Propose("y"), Propose("z"), Propose()

QUICK = [
    proposers("abc", [_X], [_Y]),
    proposer_and_change("a", Propose(add="b", remove="a"), _QUERY),
    proposer_and_change("abc", Propose(add="d", remove="a"), late_answers=False),
    changes("a", [Propose("x", add="b", remove="a")], [Propose("y", add="c")]),
    adders("ab", reading=1, late_answers=False),
    write_and_two_reads("abc", late_answers=False),
    adder_and_change("a", transfer("b", "a"), read("s")),
    adder_and_change("a", reconfigure("a", "b", "a"), read("s")),
    transfers("a", [transfer("b", "a")], [transfer("c")], late_answers=False),
    two_names("a", transfer("b", "a"), late_answers=False),
    removals("ab", "a", "b", late_answers=False),
    creators("ab"),
    swappers("ab", [increment()], [increment()], late_answers=False),
    swappers("a", [swap(1, 2)], [swap(1, 3)], [read_cas()], late_answers=False),
    swappers("a", [increment()], [transfer("b", "a"), increment()], late_answers=False),
    swappers("a", [or_unknown(increment())] * 2, [delete_cas(), read_cas()]),
]

FULL = [
    proposers("abc", [_X], [_Y]),
    proposers("abc", [_X, _QUERY], [_Y]),
    proposers("ab", [_X], [_Y], [_Z]),
    proposer_and_change("abc", Propose(add="d", remove="a")),
    proposer_and_change("abc", Propose(add="d", remove="abc"), _QUERY),
    changes("abc", [Propose(add="d")], [Propose(remove="a")]),
    changes("a", [Propose("x", add="b", remove="a"), _QUERY], [Propose("y", add="c"), _QUERY]),
    adders("abc", reading=0),
    adders("ab", reading=1),
    write_and_two_reads("abc"),
    two_writes_and_read("abc", late_answers=False),
    register("abc", 1, 2, late_answers=False),
    adder_and_change("ab", transfer("c", "a"), read("s")),
    adder_and_change("abc", transfer("d", "a"), late_answers=False),
    adder_and_change("a", reconfigure("a", "b", "a"), read("s")),
    _cluster("a transfer", "a", [transfer("b", "a"), read("s")], given=[_S], gossip=True),
    transfers("a", [transfer("b", "a")], [transfer("c")]),
    transfers("a", [transfer("b", "a"), read("s")], [transfer("c"), read("s")], late_answers=False),
    transfers("ab", [transfer("", "a")], [transfer("c")], late_answers=False),
    two_names("a", transfer("b", "a")),
    two_names("ab", transfer("c", "a"), late_answers=False),
    removals("ab", "a", "b"),
    removals("ab", "a", "b", act=reconfigure, late_answers=False),
    creators("ab"),
    creators("a", [transfer("b", "a")], late_answers=False),
    creators("abc", late_answers=False),
    swappers("ab", [increment()], [increment()]),
    swappers("abc", [increment()], [read_cas()], late_answers=False),
    swappers("a", [swap(1, 2)], [swap(1, 3)], [swap(1, 4), swap(3, 4)], late_answers=False),
    swappers("a", [increment()], [transfer("b", "a"), increment()]),
    swappers("ab", [or_unknown(increment())] * 2, [delete_cas(), read_cas()], late_answers=False),
]

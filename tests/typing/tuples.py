"""The types that a caller sees, with tuples of fixed length. Checked, never run.

They stand apart because mypy's `disallow_any_expr` objects to the expression `tuple[int, str]`
itself, whatever it is passed to.
"""

from collections.abc import Mapping, Set
from typing import assert_type

from rla import adt, core

Pair = tuple[int, str]


async def handles(client: core.Caller) -> None:
    assert_type(await adt.MaxRegister(client, "x", tuple[int, str]).read(), Pair | None)
    assert_type(await adt.GrowSet(client, "x", tuple[int, str]).read(), Set[Pair])
    assert_type(await adt.Register(client, "x", tuple[int, str]).read(), Pair | None)
    snapshot = adt.Snapshot(client, "x", tuple[int, str], size=2)
    assert_type(await snapshot.snapshot(), tuple[Pair | None, ...])
    assert_type((await adt.CommitAdopt(client, "x", tuple[int, str]).propose((1, ""))).value, Pair)
    assert_type(await adt.SafeAgreement(client, "x", tuple[int, str]).propose((1, "")), Pair | None)


def combinators() -> None:
    assert_type(core.Max(tuple[int, str]).join((1, "a"), None), Pair | None)
    assert_type(core.SetOf(tuple[int, str]).bottom, Set[Pair])
    assert_type(core.Flat(tuple[int, str]).bottom, Pair | core.Top | None)
    assert_type(core.MapOf(tuple[int, str], core.Flag()).bottom, Mapping[Pair, bool])

"""Type expressions that are no classes, as a handle's argument. Checked, never run."""

from collections.abc import Set
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, TypeVar, assert_type

from rla import adt, core

T = TypeVar("T")
Pair = tuple[int, str]
Location = Annotated[Path, core.StoredAs(str, str, Path)]


async def handles(client: core.Caller) -> None:
    assert_type(adt.Register(client, "x", str | None), adt.Register[str | None])
    assert_type(await adt.Register(client, "x", dict[str, int]).read(), dict[str, int] | None)
    assert_type(await adt.Register(client, "x", Pair).read(), Pair | None)
    assert_type(await adt.Register(client, "x", Location).read(), Path | None)
    assert_type(await adt.GrowSet(client, "x", int | str).read(), Set[int | str])
    assert_type(await adt.GrowSet(client, "x", Literal["a", "b"]).read(), Set[Literal["a", "b"]])
    assert_type(await adt.MaxRegister(client, "x", datetime).read(), datetime | None)


def passes_a_class_on(client: core.Caller, values: type[T], _: T) -> None:
    assert_type(adt.Register(client, "x", values), adt.Register[T])

"""The paper's own L-ADTs (its sections 3 and 6.2), as parts to compose."""

from collections.abc import Callable, Set
from typing import TypeVar

from rla.adt.ladt import LADT, Operation
from rla.core import Flag, Flat, InvalidValue, Max, SetOf, Top, quorums
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import readable
from rla.core.codec.values import codec_for
from rla.core.configuration import C, ConfigurationLattice
from rla.core.lattices.decoded import DecodedSet

T = TypeVar("T")


def label(name: str, values: ValueType[T]) -> str:
    return f"{name}[{readable(codec_for(values).notation)}]"


def _not_a_marker(value: T) -> T:
    if value is None or isinstance(value, Top):
        raise InvalidValue(f"{value} stands for no value here, and cannot be written")
    return value


class MaxADT(LADT[T | None]):
    """The max-register. `any_order` is as for `rla.core.Max`."""

    def __init__(self, values: ValueType[T], *, any_order: bool = False) -> None:
        super().__init__(label("MaxRegister", values), Max(values, any_order=any_order))

    def write(self, value: T) -> Operation[T | None, None]:
        """Raise the state to `value`, if that is greater."""
        return self.update(_not_a_marker(value))


class SetADT(LADT[Set[T]]):
    """The add-only set."""

    def __init__(self, values: ValueType[T]) -> None:
        super().__init__(label("GrowSet", values), SetOf(values))
        self._codec = codec_for(values)

    def add(self, *values: T) -> Operation[Set[T], None]:
        """Add all of `values` at once."""
        # Encoded one by one: a Python set would hide True behind 1, and choke on a list.
        return self.update(DecodedSet.of(self._codec, values))


class FlagADT(LADT[bool]):
    """The abort flag. `read` is the paper's `check`."""

    def __init__(self) -> None:
        super().__init__("AbortFlag", Flag())

    def abort(self) -> Operation[bool, None]:
        """Raise the flag, for good."""
        return self.update(True)


class ConflictADT(LADT[T | Top | None]):
    """The conflict detector."""

    def __init__(self, values: ValueType[T]) -> None:
        super().__init__(label("ConflictDetector", values), Flat(values))

    def check(self, value: T) -> Operation[T | Top | None, bool]:
        """Offer `value`, and return whether a different one was offered too."""
        _not_a_marker(value)
        return Operation(lambda _: value, lambda state: state is Top.CONFLICT)


class ConfigurationADT(LADT[C]):
    """Configurations as an L-ADT, whose changes `Reconfigurable` carries out."""

    def __init__(self, initial: C) -> None:
        super().__init__("Configuration", ConfigurationLattice(initial))

    def change(self, change: Callable[[C], C]) -> Operation[C, None]:
        """A reconfiguration, as in `change(lambda c: c.add("r4").remove("r1"))`."""
        return Operation(change, self.update(self.initial).output)

    def members(self) -> Operation[C, frozenset[str]]:
        """The paper's members(C)."""
        return self.query(lambda configuration: configuration.members)

    def quorums(self) -> Operation[C, frozenset[frozenset[str]]]:
        """The paper's quorums(C)."""
        return self.query(lambda configuration: frozenset(quorums(configuration)))

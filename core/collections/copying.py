"""Quick copies of frozen attrs instances, of which a state machine makes several in each step.

`evolve` does what `attrs.evolve` does, and type checkers take it for that function. `frozen_from`
builds a machine's next state from its draft.

A frozen class refuses assignment, so attrs fills a new instance by one slow call for each field.
Here an instance begins as one of a subclass that allows assignment. It is filled by code that is
compiled once for each class, and is then given its real class, before anyone else can see it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import attrs

T = TypeVar("T")


def _filler(cls: type, source_of: Callable[[Any], str]) -> Callable[[object], Any]:
    """A function that makes an assignable instance of `cls` from the attributes of another object.
    A private field can also be assigned under the name that it has in `__init__`."""
    namespace = {field.alias: getattr(cls, field.name) for field in attrs.fields(cls)}
    namespace |= {"__slots__": (), "__setattr__": object.__setattr__}
    namespace |= {"__delattr__": object.__delattr__}
    lines = [f"new.{field.name} = old.{source_of(field)}" for field in attrs.fields(cls)]
    scope: dict[str, Any] = {"make": object.__new__, "Open": type(cls.__name__, (cls,), namespace)}
    exec("\n    ".join(["def fill(old):", "new = make(Open)", *lines, "return new"]), scope)
    fill: Callable[[object], Any] = scope["fill"]
    return fill


def _only_stores_its_fields(cls: type) -> bool:
    fields = attrs.fields(cls)
    slots = {slot for base in cls.__mro__ for slot in vars(base).get("__slots__", ())}
    if hasattr(cls, "__attrs_post_init__") or slots - {"__weakref__"} != {f.name for f in fields}:
        return False
    return all(field.init and not (field.converter or field.validator) for field in fields)


class _Copiers(dict[type, Callable[[object], Any] | None]):
    def __missing__(self, cls: type) -> Callable[[object], Any] | None:
        self[cls] = _filler(cls, lambda field: field.name) if _only_stores_its_fields(cls) else None
        return self[cls]


class _Builders(dict[type, Callable[[object], Any]]):
    def __missing__(self, cls: type) -> Callable[[object], Any]:
        assert _only_stores_its_fields(cls)
        return self.setdefault(cls, _filler(cls, lambda field: field.alias))


_COPIERS, _BUILDERS = _Copiers(), _Builders()


def frozen_from(draft: object, cls: type[T]) -> T:
    """An instance of `cls`, each of whose fields is the draft's attribute of that name, less the
    underscore."""
    new: T = _BUILDERS[cls](draft)
    new.__class__ = cls
    return new


if TYPE_CHECKING:
    from attrs import evolve
else:

    def evolve(instance, /, **changes):
        if (copy := _COPIERS[cls := type(instance)]) is None:
            return attrs.evolve(instance, **changes)
        new = copy(instance)
        for name in changes:
            setattr(new, name, changes[name])
        new.__class__ = cls
        return new


__all__ = ["evolve", "frozen_from"]

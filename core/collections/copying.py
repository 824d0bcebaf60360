"""Quick ways to make frozen attrs instances, of which a state machine makes dozens in each step.

    record    `attrs.frozen`, for a class that is made in every call
    evolve    `attrs.evolve`
    freezer   builds a machine's next state from its draft

Type checkers take the first two for the functions of attrs.

A frozen class refuses assignment, so attrs fills a new instance by one slow call for each field.
Here an instance begins as one of a subclass that allows assignment. It is filled by code that is
compiled once for each class, and is then given its real class, before anyone else can see it.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import TYPE_CHECKING, Any, TypeVar

import attrs

T = TypeVar("T")

_set_class = vars(object)["__class__"].__set__


@cache
def _assignable(cls: type) -> type:
    """In it, a private field also has the name that it has in `__init__`."""
    namespace = {field.alias: getattr(cls, field.name) for field in attrs.fields(cls)}
    namespace |= {"__slots__": (), "__init__": object.__init__}
    namespace |= {"__setattr__": object.__setattr__, "__delattr__": object.__delattr__}
    return type(cls.__name__, (cls,), namespace)


def _compiled(cls: type, parameters: str, *lines: str) -> Any:
    scope: dict[str, Any] = {"_Frozen": cls, "_Open": _assignable(cls), "_type": type}
    scope |= {"_set_class": _set_class, "_init": vars(cls).get("__init__")}
    exec("\n    ".join([f"def make({parameters}):", *lines]), scope)
    return scope["make"]


def _only_stores_its_fields(cls: type) -> bool:
    fields = attrs.fields(cls)
    slots = {slot for base in cls.__mro__ for slot in vars(base).get("__slots__", ())}
    if hasattr(cls, "__attrs_post_init__") or slots - {"__weakref__"} != {f.name for f in fields}:
        return False
    return all(field.init and not (field.converter or field.validator) for field in fields)


@cache
def _freezer(cls: type) -> Any:
    assert _only_stores_its_fields(cls)
    lines = [f"new.{field.name} = draft.{field.alias}" for field in attrs.fields(cls)]
    return _compiled(cls, "draft", "new = _Open()", *lines, "new.__class__ = _Frozen", "return new")


def freezer(cls: type[T]) -> Callable[[object], T]:
    """A function that gives an instance of `cls`, each of whose fields is its argument's attribute
    of that name, less the underscore."""
    freeze: Callable[[object], T] = _freezer(cls)  # type: ignore[arg-type]
    return freeze


class _Copiers(dict[type, Callable[[object], Any] | None]):
    """Each gives an assignable copy."""

    def __missing__(self, cls: type) -> Callable[[object], Any] | None:
        if not _only_stores_its_fields(cls):
            return self.setdefault(cls, None)
        lines = [f"new.{field.name} = old.{field.name}" for field in attrs.fields(cls)]
        return self.setdefault(cls, _compiled(cls, "old", "new = _Open()", *lines, "return new"))


_COPIERS = _Copiers()

if TYPE_CHECKING:
    from attrs import evolve
    from attrs import frozen as record
else:

    def evolve(instance, /, **changes):
        if (copy := _COPIERS[cls := type(instance)]) is None:
            return attrs.evolve(instance, **changes)
        new = copy(instance)
        for name in changes:
            setattr(new, name, changes[name])
        new.__class__ = cls
        return new

    def record(plain):
        cls = attrs.frozen(plain)
        assert _only_stores_its_fields(cls)
        assert not any(f.kw_only or type(f.default) is attrs.Factory for f in attrs.fields(cls))
        names = [field.alias for field in attrs.fields(cls)]
        parameters = ", ".join(["self", *names])
        init = _compiled(
            cls,
            parameters,
            f"if _type(self) is not _Frozen: return _init({parameters})",
            "_set_class(self, _Open)",
            *[f"self.{name} = {name}" for name in names],
            "self.__class__ = _Frozen",
        )
        init.__defaults__ = cls.__init__.__defaults__
        cls.__init__ = wraps(cls.__init__)(init)
        return cls


__all__ = ["evolve", "freezer", "record"]

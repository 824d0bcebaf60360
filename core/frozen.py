"""Frozen attrs classes, made quicker. Type checkers take the first two for the functions of attrs.

    frozen    `attrs.frozen`
    evolve    `attrs.evolve`
    freezer   builds a machine's next state from its draft

A state machine makes dozens of instances in each step. A frozen class refuses assignment, so attrs
fills an instance by one slow call for each field. Here an instance begins as one of a subclass that
allows assignment. It is filled by code that is compiled once for each class, and is then given its
real class, before anyone else can see it.

Most of the time that importing a client takes goes into compiling methods, and few of our classes
are ever compared, hashed or shown. So those methods, and all that is compiled here, wait for their
first use.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import TYPE_CHECKING, Any, Final, TypeVar

import attrs

T = TypeVar("T")

_DEFERRED: Final = ("__eq__", "__hash__", "__repr__")


@cache
def _assignable(cls: type) -> type:
    """In it, a private field also has the name that it has in `__init__`."""
    namespace = {field.alias: getattr(cls, field.name) for field in attrs.fields(cls)}
    namespace |= {"__slots__": (), "__init__": object.__init__}
    namespace |= {"__setattr__": object.__setattr__, "__delattr__": object.__delattr__}
    return type(cls.__name__, (cls,), namespace)


def _compiled(cls: type, parameters: str, *lines: str, **names: object) -> Any:
    scope: dict[str, Any] = {"_Frozen": cls, "_Open": _assignable(cls), "_type": type, **names}
    source = "\n    ".join([f"def make({parameters}):", *lines])
    # Given a string, `exec` would take a Ctrl-C within it for unhandled, and set the exit status.
    exec(compile(source, "<rla.core.frozen>", "exec"), scope)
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


def _quick_init(cls: type[Any], slow: Callable[..., None]) -> Callable[..., None]:
    """What can take the place of `slow`, the `__init__` that attrs wrote."""
    fields = attrs.fields(cls)
    is_plain = not any(it.kw_only or hasattr(it.default, "factory") for it in fields)
    if not (is_plain and _only_stores_its_fields(cls)):
        return slow
    parameters = ", ".join(["self", *[field.alias for field in fields]])
    quick = _compiled(
        cls,
        parameters,
        f"if _type(self) is not _Frozen: return _init({parameters})",
        "_set_class(self, _Open)",
        *[f"self.{field.name} = {field.alias}" for field in fields],
        "self.__class__ = _Frozen",
        _init=slow,
        _set_class=vars(object)["__class__"].__set__,
    )
    quick.__defaults__ = slow.__defaults__
    return wraps(slow)(quick)


def _stand_in(cls: type[Any], name: str) -> Callable[..., object]:
    """Not a descriptor: Python would swallow a KeyboardInterrupt that came while one of those was
    finding `__eq__`, and take the objects for unequal."""

    def stand_in(*arguments: object) -> object:
        fields = {
            it.name: attrs.field(eq=it.eq_key or it.eq, hash=it.hash, repr=it.repr, init=it.init)
            for it in attrs.fields(cls)
        }
        written = vars(attrs.make_class(cls.__name__, fields, frozen=True, order=False))
        for method in _DEFERRED:
            if is_stand_in(vars(cls).get(method)):
                setattr(cls, method, written[method])
        return written[name](*arguments)

    return stand_in


def is_stand_in(method: object) -> bool:
    """Whether `method` stands in for one that attrs has yet to write."""
    return getattr(method, "__code__", None) is _STAND_IN


_STAND_IN: Final = _stand_in(object, "").__code__

if TYPE_CHECKING:
    from attrs import evolve, frozen
else:

    def evolve(instance, /, **changes):
        if (copy := _COPIERS[cls := type(instance)]) is None:
            return attrs.evolve(instance, **changes)
        new = copy(instance)
        for name in changes:
            setattr(new, name, changes[name])
        new.__class__ = cls
        return new

    def frozen(plain=None, /, **options):
        if plain is None or options or issubclass(plain, BaseException):
            return attrs.frozen(plain, **options)
        cls = attrs.frozen(plain, eq=False, repr=False)
        for name in _DEFERRED:
            if name not in vars(plain):
                setattr(cls, name, _stand_in(cls, name))

        def first_init(*arguments, **keywords):
            cls.__init__ = _quick_init(cls, slow)
            cls.__init__(*arguments, **keywords)

        if "__init__" not in vars(plain):
            cls.__init__ = wraps(slow := cls.__init__)(first_init)
        return cls


__all__ = ["evolve", "freezer", "frozen", "is_stand_in"]

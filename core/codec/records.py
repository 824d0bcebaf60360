"""What rla needs to know of an attrs class, a dataclass or a NamedTuple.

As a key, a record is the tuple of its fields. That is right only if the class is frozen and
compares as that tuple does, so a class whose `__eq__` was written by hand is refused, and one whose
`__lt__` was counts as unordered.
"""

import dataclasses
import typing
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import attrs

from rla.core.codec.hints import annotations_of, has_hook, resolved, substitute
from rla.core.errors import InvalidValue
from rla.core.frozen import is_stand_in

_CACHED_HASH = "_attrs_cached_hash"  # where a class with cache_hash=True keeps it


@attrs.frozen(order=True)
class _Specimen:
    """A sample class, for recognising the methods that attrs gives frozen and ordered classes."""


def is_record(cls: type) -> bool:
    if issubclass(cls, tuple):
        return hasattr(cls, "_fields")
    return attrs.has(cls) or dataclasses.is_dataclass(cls)


def field_names(cls: Any) -> list[str]:
    if hasattr(cls, "__struct_fields__"):
        return list(cls.__struct_fields__)
    return list(cls._fields) if tuple in cls.__mro__ else [field.name for field in _fields(cls)]


def _fields(cls: Any) -> Any:
    if attrs.has(cls):
        return attrs.fields(cls)
    return dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()


def check_storable(cls: Any) -> None:
    name = cls.__name__
    if issubclass(cls, tuple):
        compared = cls.__eq__ is tuple.__eq__
    else:
        if attrs.has(cls):
            is_frozen = cls.__setattr__ is _Specimen.__setattr__
            compared = all(f.eq and not f.eq_key for f in _fields(cls))
        else:
            is_frozen = cls.__dataclass_params__.frozen
            compared = all(f.compare for f in _fields(cls))
        if not is_frozen:
            raise InvalidValue(
                f"{name} is mutable: make it frozen, to use it as an element or a key"
            )
        check_buildable(cls)
        compared = compared and _is_generated(cls, "__eq__")
    if not compared:
        raise InvalidValue(f"{name} must compare by all its fields, as they are, to be stored")


def check_buildable(cls: Any) -> None:
    try:
        object.__new__(cls)
    except TypeError:
        raise InvalidValue(f"{cls.__name__} is abstract or extends a built-in type") from None


def is_ordered(cls: Any) -> bool:
    """Whether instances sort as the tuples of their fields do."""
    if issubclass(cls, tuple):
        return cls.__lt__ is tuple.__lt__
    if attrs.has(cls) and not all(f.order and not f.order_key for f in _fields(cls)):
        return False
    return _is_generated(cls, "__lt__")


def _is_generated(cls: Any, method: str) -> bool:
    """Whether attrs or dataclasses wrote the method, and wrote it for all the fields of `cls`."""
    owner = next(base for base in cls.__mro__ if method in vars(base))
    code = getattr(vars(owner)[method], "__code__", None)
    if code is None or field_names(owner) != field_names(cls):
        return False
    return bool(
        code is _Specimen.__lt__.__code__
        or is_stand_in(vars(owner)[method])
        or code.co_filename.startswith("<attrs generated")
        or code.co_qualname.startswith("__create_fn__")
    )


def field_types(cls: Any, arguments: tuple[Any, ...]) -> list[Any]:
    """The fields' types, with strings resolved and type variables replaced by `arguments`."""
    bindings = dict(_bindings(cls, arguments))
    declared = {f.name: f.type for f in _fields(cls)}  # as in attrs.field(type=int)
    annotations = {base: annotations_of(base) for base in cls.__mro__}
    found = []
    for name in field_names(cls):
        owner = next((b for b in cls.__mro__ if name in annotations[b]), cls)
        annotation = annotations[owner].get(name, declared.get(name))
        if annotation is None:
            raise InvalidValue(f"{cls.__name__}.{name} needs a type annotation")
        found.append(substitute(_resolve(owner, name, annotation), bindings[owner]))
    return found


def _resolve(owner: Any, name: str, annotation: Any) -> Any:
    full = resolved(owner, name, annotation, extras=True)
    return full if has_hook(full) else resolved(owner, name, annotation, extras=False)


def _bindings(cls: Any, arguments: tuple[Any, ...]) -> Iterator[tuple[type, dict[Any, Any]]]:
    """What the type variables stand for, in `cls` and in each class that it extends."""
    own = dict(zip(getattr(cls, "__parameters__", ()), arguments, strict=False))
    given = {typing.get_origin(base): base for base in vars(cls).get("__orig_bases__", ())}
    for base in cls.__bases__:
        passed = typing.get_args(given.get(base))
        yield from _bindings(base, tuple(substitute(each, own) for each in passed))
    yield cls, own


def taker(cls: Any) -> Callable[[Any], tuple[Any, ...]]:
    """The function from a record to the tuple of its fields."""
    names = field_names(cls)
    expected = {*names, _CACHED_HASH, "__orig_class__"}

    def take(record: Any) -> tuple[Any, ...]:
        for extra in getattr(record, "__dict__", {}).keys() - expected:
            if not isinstance(getattr(cls, extra, None), cached_property):
                raise InvalidValue(f"{cls.__name__}.{extra} would be lost: declare it as a field")
        try:
            return tuple([getattr(record, name) for name in names])
        except AttributeError as error:
            raise InvalidValue(f"a field of {cls.__name__} was never set: {error}") from None

    return take


def builder(cls: Any) -> Callable[[tuple[Any, ...]], Any]:
    """The inverse of `taker`. It bypasses `__init__`, so that converters do not run twice."""
    if issubclass(cls, tuple):
        return lambda parts: tuple.__new__(cls, parts)
    names, blank = field_names(cls), allocator(cls)

    def build(parts: tuple[Any, ...]) -> Any:
        record = blank()
        for name, part in zip(names, parts, strict=True):
            object.__setattr__(record, name, part)
        return record

    return build


def allocator(cls: Any) -> Callable[[], Any]:
    """Makes instances with no field set."""
    hash_code = getattr(cls.__hash__, "__code__", None)
    caches_hash = hash_code is not None and _CACHED_HASH in hash_code.co_names

    def blank() -> Any:
        record = object.__new__(cls)
        if caches_hash:
            object.__setattr__(record, _CACHED_HASH, None)
        return record

    return blank

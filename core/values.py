"""Which Python types can be stored, and the codec for each."""

import dataclasses
import enum
import types
import typing
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import attrs

from rla.core import codec, limits
from rla.core.codec import Codec
from rla.core.errors import InvalidValue, LimitExceeded
from rla.core.notation import spell

T = TypeVar("T")

_CACHED_HASH = "_attrs_cached_hash"  # set by __init__ under cache_hash=True
_STORABLE = (
    "use bool, int, float, str, bytes, tuple[...], frozenset[...], an enum, "
    "or a frozen attrs class, dataclass or NamedTuple of those"
)


def codec_for(cls: type[T]) -> Codec[T]:
    annotation: Any = cls
    if not isinstance(annotation, typing.Hashable):
        raise InvalidValue(f"{cls!r} is not a type that can be stored: {_STORABLE}")
    return _codec(annotation, 1)


@lru_cache(maxsize=1024)
def _codec(cls: Any, depth: int) -> Codec[Any]:
    if depth > limits.NESTING:
        raise LimitExceeded(f"types may nest {limits.NESTING} levels deep, and not in themselves")
    origin, args = typing.get_origin(cls), typing.get_args(cls)
    if cls in (bool, int, float, str, bytes):
        return codec.PRIMITIVES[cls.__name__]
    if cls in (tuple, frozenset):
        raise InvalidValue("say what it holds: tuple[int, str], tuple[int, ...] or frozenset[str]")
    if (origin is tuple and args[1:] == (...,)) or (origin is frozenset and len(args) == 1):
        return codec.collection(origin, _codec(args[0], depth + 1))
    if origin is tuple:
        return codec.fixed_tuple([_codec(arg, depth + 1) for arg in args])
    if origin in (typing.Union, types.UnionType) and len(args) == 2 and types.NoneType in args:
        return codec.optional(_codec(args[args[0] is types.NoneType], depth + 1))
    if isinstance(cls, typing.NewType):
        return _codec(cls.__supertype__, depth)
    if isinstance(cls, type) and issubclass(cls, enum.Enum):
        return _enum(cls)
    if isinstance(cls, type):
        return _record(cls, depth)
    raise InvalidValue(f"{cls!r} is not a type that can be stored: {_STORABLE}")


def _enum(cls: Any) -> Codec[Any]:
    """Plain members go by name, so that `auto()` may renumber them; the others by their value."""
    by_value = issubclass(cls, (int, str, enum.Flag))
    inner = codec.PRIMITIVES["int" if issubclass(cls, (int, enum.Flag)) else "str"]
    return _wrapping(
        cls,
        inner,
        spell("enum", cls.__name__, inner.notation),
        ordered=issubclass(cls, (int, str)),
        take=lambda member: member.value if by_value else member.name,
        build=cls if by_value else cls.__getitem__,
    )


def _record(cls: Any, depth: int) -> Codec[Any]:
    names, ordered = _fields(cls)
    try:
        hints = typing.get_type_hints(cls, localns={cls.__name__: cls})
    except NameError as error:
        raise InvalidValue(f"cannot resolve the annotations of {cls.__name__}: {error}") from None
    if attrs.has(cls):
        hints = {f.name: f.type for f in attrs.fields(cls) if f.type} | hints
    if untyped := [name for name in names if name not in hints]:
        raise InvalidValue(f"{cls.__name__}.{untyped[0]} needs a type annotation")
    items = [_codec(hints[name], depth + 1) for name in names]
    inner = codec.fixed_tuple(items)
    caches_hash = attrs.has(cls) and _CACHED_HASH in cls.__init__.__code__.co_consts

    def build(parts: tuple[Any, ...]) -> Any:
        if issubclass(cls, tuple):
            return tuple.__new__(cls, parts)
        record = object.__new__(cls)  # not through __init__: converters have already run once
        for name, part in zip(names, parts, strict=True):
            object.__setattr__(record, name, part)
        if caches_hash:
            object.__setattr__(record, _CACHED_HASH, None)
        return record

    described = (spell(name, item.notation) for name, item in zip(names, items, strict=True))
    return _wrapping(
        cls,
        inner,
        spell("record", cls.__name__, *described),
        ordered=ordered and inner.ordered,
        take=lambda record: tuple([getattr(record, name) for name in names]),
        build=build,
    )


def _fields(cls: Any) -> tuple[list[str], bool]:
    """A record class's field names, and whether its instances sort as tuples of those do."""
    name, less, options = cls.__name__, cls.__lt__, getattr(cls, "__dataclass_params__", cls)
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return list(cls._fields), less is tuple.__lt__
    if attrs.has(cls):
        fields: Any = attrs.fields(cls)
        is_frozen = cls.__setattr__ is _Frozen.__setattr__
        compared = all(f.eq and not f.eq_key for f in fields)
        generated = getattr(less, "__code__", None) is _Frozen.__lt__.__code__
        ordered = generated and all(f.order and not f.order_key for f in fields)
    elif dataclasses.is_dataclass(cls):
        fields = dataclasses.fields(cls)
        is_frozen, ordered = options.frozen, options.order
        compared = all(f.compare for f in fields)
    else:
        raise InvalidValue(f"{name} is not a type that can be stored: {_STORABLE}")
    if not is_frozen:
        raise InvalidValue(f"{name} is mutable: make it frozen")
    if not compared or cls.__eq__ is object.__eq__:
        raise InvalidValue(f"{name} must compare by all its fields, as they are, to be stored")
    return [f.name for f in fields], ordered


@attrs.frozen(order=True)
class _Frozen:
    """A specimen, to recognise the methods that attrs gives frozen and ordered classes."""


def _wrapping(
    cls: type,
    inner: Codec[Any],
    notation: str,
    *,
    ordered: bool,
    take: Callable[[Any], Any],
    build: Callable[[Any], Any],
) -> Codec[Any]:
    def write(value: Any) -> bytes:
        codec.expect(value, cls)
        return inner.write(take(value))

    def read(data: bytes, at: int) -> tuple[Any, int]:
        contents, at = inner.read(data, at)
        return build(contents), at

    return Codec(notation, ordered, write, read)

"""Which Python types can be stored, and the codec for each."""

import enum
import types
import typing
from collections.abc import Callable
from functools import lru_cache
from operator import attrgetter
from typing import Any, TypeVar

from rla.core.encoding import codec, limits, records
from rla.core.encoding.codec import Codec
from rla.core.encoding.notation import spell
from rla.core.errors import InvalidValue, LimitExceeded

T = TypeVar("T")


def codec_for(cls: type[T]) -> Codec[T]:
    return _codec(cls, 1)


def _codec(annotation: Any, depth: int) -> Codec[Any]:
    try:
        hash(annotation)
    except TypeError:
        return _derive(annotation, depth)
    return _remembered(annotation, depth)


def _derive(cls: Any, depth: int) -> Codec[Any]:
    if depth > limits.NESTING:
        raise LimitExceeded(f"types may nest {limits.NESTING} levels deep, and not in themselves")
    origin, args = typing.get_origin(cls), typing.get_args(cls)
    plain = origin or cls
    if type(plain).__name__ == "TypeAliasType":  # a `type` statement, which Python 3.11 lacks
        bindings = dict(zip(plain.__type_params__, args, strict=False))
        return _codec(records.substitute(plain.__value__, bindings), depth + 1)
    if cls in (bool, int, float, str, bytes):
        return codec.PRIMITIVES[cls.__name__]
    if plain in (tuple, frozenset) and not hasattr(cls, "__args__"):
        raise InvalidValue("say what it holds: tuple[int, str], tuple[int, ...] or frozenset[str]")
    if (origin is tuple and args[1:] == (...,)) or (origin is frozenset and len(args) == 1):
        return codec.collection(origin, _codec(args[0], depth + 1))
    if origin is tuple:
        return codec.fixed_tuple([_codec(arg, depth + 1) for arg in args])
    if origin in (typing.Union, types.UnionType) and len(args) == 2 and types.NoneType in args:
        return codec.optional(_codec(args[args[0] is types.NoneType], depth + 1))
    if origin in (typing.Annotated, typing.Final):
        return _codec(args[0], depth)
    if isinstance(cls, typing.NewType):
        return _codec(cls.__supertype__, depth)
    if isinstance(cls, TypeVar):
        raise InvalidValue(f"say what {cls.__name__} stands for, as in Box[int] rather than Box")
    if isinstance(cls, type) and issubclass(cls, enum.Enum):
        return _enum(cls)
    if isinstance(plain, type) and records.is_record(plain):
        return _record(plain, args, depth)
    raise InvalidValue(
        f"{codec.show(cls)} is not a type that can be stored: use bool, int, float, str, bytes, "
        "tuple[...], frozenset[...], an enum, or a frozen attrs class, dataclass or NamedTuple"
    )


_remembered = lru_cache(maxsize=1024)(_derive)


def _enum(cls: Any) -> Codec[Any]:
    """Stored by name, so that `auto()` may renumber; flags and mixins like IntEnum by value."""
    inner, take, build = codec.PRIMITIVES["str"], "name", cls.__members__.__getitem__
    ordered, members = False, list(cls)
    if issubclass(cls, enum.Flag):
        inner, take, build = codec.PRIMITIVES["int"], "value", cls
    for base in (int, float, str, bytes):
        if issubclass(cls, base) and all(type(m.value) is base and m == m.value for m in members):
            inner, take, build = codec.PRIMITIVES[base.__name__], "value", cls
            ordered = cls.__lt__ is base.__lt__
    notation = spell("enum", _name(cls), inner.notation)
    return _wrapping(cls, inner, notation, ordered=ordered, take=attrgetter(take), build=build)


def _record(cls: type, arguments: tuple[Any, ...], depth: int) -> Codec[Any]:
    records.check_storable(cls)
    items = [_codec(hint, depth + 1) for hint in records.field_types(cls, arguments)]
    inner = codec.fixed_tuple(items)
    fields = zip(records.field_names(cls), items, strict=True)
    return _wrapping(
        cls,
        inner,
        spell("record", _name(cls), *(spell(name, item.notation) for name, item in fields)),
        ordered=inner.ordered and records.is_ordered(cls),
        take=records.taker(cls),
        build=records.builder(cls),
    )


def _name(cls: type) -> str:
    if not cls.__name__.isidentifier():
        raise InvalidValue(f"a stored class's name is an identifier, not {cls.__name__!r}")
    return cls.__name__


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
        contents = take(value)
        try:
            return inner.write(contents)
        except InvalidValue as error:
            raise InvalidValue(f"in {cls.__name__}: {error}") from None

    def read(data: bytes, at: int) -> tuple[Any, int]:
        contents, at = inner.read(data, at)
        return build(contents), at

    return Codec(notation, ordered, write, read)

"""Which Python types can be compared as bytes, as elements and keys are, and the codec for each."""

import enum
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any, TypeVar

from rla.core.codec import classes, codec, hints, limits, records, unions
from rla.core.codec.codec import Codec
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import derived, spell
from rla.core.codec.paths import within
from rla.core.codec.scalars import SCALARS
from rla.core.errors import InvalidValue, LimitExceeded

T = TypeVar("T")


def codec_for(cls: ValueType[T]) -> Codec[T]:
    """The canonical codec. Replicas of every release can parse its notation."""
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
    cls = hints.unwrapped(cls)
    origin, args = typing.get_origin(cls), typing.get_args(cls)
    plain = origin or cls
    if isinstance(cls, Codec):  # as in tuple[int, codec], which numbers a handle's values
        return cls
    if hints.is_alias(cls):
        return _codec(hints.aliased(cls), depth + 1)
    if cls in (bool, int, float, str, bytes):
        return codec.PRIMITIVES[cls.__name__]
    if plain in (tuple, frozenset) and not hasattr(cls, "__args__"):
        raise InvalidValue("say what it holds: tuple[int, str], tuple[int, ...] or frozenset[str]")
    if (origin is tuple and args[1:] == (...,)) or (origin is frozenset and len(args) == 1):
        return codec.collection(origin, _codec(args[0], depth + 1))
    if origin is tuple:
        return codec.fixed_tuple([_codec(arg, depth + 1) for arg in args])
    if hints.is_union(cls) and len(args) == 2 and types.NoneType in args:
        return codec.optional(_codec(args[args[0] is types.NoneType], depth + 1))
    if hints.is_union(cls) or origin is typing.Literal:
        return _alternatives(cls, depth)
    if hook := hints.hook_of(cls):
        inner = _codec(hook.stored, depth + 1)
        notation = derived(f"converted.{hints.name_of(args[0])}", inner.notation)
        take, build = partial(hints.convert, hook, args[0]), partial(hints.restore, hook)
        return codec.converted(notation, inner, take, build, ordered=False)
    if isinstance(cls, TypeVar):
        raise InvalidValue(f"say what {cls.__name__} stands for, as in Box[int] rather than Box")
    if isinstance(plain, type):
        if plain in SCALARS:
            return SCALARS[plain]
        if issubclass(plain, enum.Enum):
            return _enum(plain)
        if classes.is_struct(plain) or classes.is_model(plain):
            return _model(plain, args, depth)
        if records.is_record(plain):
            return _record(plain, args, depth)
    raise InvalidValue(
        f"{codec.show(cls)} is not a type that can be stored as an element or a key: use an "
        "immutable one, such as str, datetime, tuple[...], frozenset[...], an enum or a frozen "
        "class, or else annotate it with rla.core.StoredAs"
    )


_remembered = lru_cache(maxsize=1024)(_derive)


def _alternatives(annotation: Any, depth: int) -> Codec[Any]:
    found = list(_members(annotation, depth))
    literals = [m.__args__[0] for m in found if typing.get_origin(m) is typing.Literal]
    plain = [m for m in found if m is not None and typing.get_origin(m) is not typing.Literal]
    members = [(m, _codec(m, depth + 1)) for i, m in enumerate(plain) if m not in plain[:i]]
    for cls in dict.fromkeys(map(type, literals)):
        allowed = tuple([value for value in literals if type(value) is cls])
        inner, check = _codec(cls, depth + 1), unions.literal_check(allowed)
        notation = derived("Literal", inner.notation)
        literal = codec.converted(notation, inner, check, check, ordered=inner.ordered)
        members.append((typing.Literal[allowed], literal))
    whole = members[0][1] if len(members) == 1 else unions.union(members)
    return codec.optional(whole) if None in found else whole


def _members(annotation: Any, depth: int) -> Iterator[Any]:
    """Flattens unions, and gives each value of a `Literal` as one of its own."""
    annotation = hints.unwrapped(annotation)
    if hints.is_alias(annotation) and depth <= limits.NESTING:
        yield from _members(hints.aliased(annotation), depth + 1)
    elif hints.is_union(annotation):
        for member in typing.get_args(annotation):
            yield from _members(member, depth)
    elif typing.get_origin(annotation) is typing.Literal:
        for value in typing.get_args(annotation):
            yield None if value is None else typing.Literal[value]
    else:
        yield None if annotation is types.NoneType else annotation


def enum_contents(cls: Any) -> tuple[type, Callable[[Any], Any], Callable[[Any], Any]]:
    """The type that members are stored as, and the functions to it and back.

    By name, so that `auto()` may renumber; flags and mixins like IntEnum by value.
    """
    if base := _mixin(cls):
        return base, attrgetter("value"), cls
    if issubclass(cls, enum.Flag):
        return int, attrgetter("value"), cls
    return str, attrgetter("name"), cls.__members__.__getitem__


def _mixin(cls: Any) -> Any:
    """The built-in type of the values, if each member is such a value and equals it."""
    members = list(cls)
    for base in (int, float, str, bytes):
        if issubclass(cls, base) and all(type(m.value) is base and m == m.value for m in members):
            return base
    return None


def _enum(cls: Any) -> Codec[Any]:
    base, take, build = enum_contents(cls)
    inner = codec.PRIMITIVES[base.__name__]
    mixin = _mixin(cls)
    ordered = mixin is not None and cls.__lt__ is mixin.__lt__
    notation = spell("enum", hints.name_of(cls), inner.notation)
    return codec.converted(notation, inner, _only(cls, take), build, ordered=ordered)


def _record(cls: type, arguments: tuple[Any, ...], depth: int) -> Codec[Any]:
    records.check_storable(cls)
    fields = dict(zip(records.field_names(cls), records.field_types(cls, arguments), strict=True))
    notation, inner = _field_tuple(cls, fields, depth)
    take, ordered = _only(cls, records.taker(cls)), inner.ordered and records.is_ordered(cls)
    return codec.converted(notation, inner, take, records.builder(cls), ordered=ordered)


def _model(cls: type, arguments: tuple[Any, ...], depth: int) -> Codec[Any]:
    """A frozen msgspec struct or pydantic model."""
    classes.check_immutable(cls)
    fields = classes.fields_of(cls, arguments)
    assert fields is not None
    notation, inner = _field_tuple(cls, fields.types, depth)
    return codec.converted(
        derived("model", notation),
        inner,
        lambda model: tuple(fields.take(model).values()),
        lambda parts: fields.build(dict(zip(fields.types, parts, strict=True))),
        ordered=inner.ordered and classes.is_ordered_struct(cls),
    )


def _field_tuple(cls: type, fields: Mapping[str, Any], depth: int) -> tuple[str, Codec[Any]]:
    """A record's notation, and the codec for the tuple of its fields."""
    owner, items = hints.name_of(cls), {}
    for name, annotation in fields.items():
        try:
            items[name] = _codec(annotation, depth + 1)
        except InvalidValue as error:
            raise within(error, f".{name}", owner) from None
    notation = spell("record", owner, *(spell(name, it.notation) for name, it in items.items()))
    return notation, codec.fixed_tuple(list(items.values()), list(items), owner)


def _only(cls: type, take: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def checked(value: object) -> object:
        codec.expect(value, cls)
        return take(value)

    return checked

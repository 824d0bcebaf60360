"""Codecs for values that are only stored, and never compared.

Such a value is a document (documents.py), which a replica holds as `bytes`. Equal values may have
different bytes. A type with no classes in it that needs no document, such as `str`, keeps its
canonical codec, which is faster.
"""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

from attrs import evolve

from rla.core.codec.codec import PRIMITIVES, Codec, converted, described_by
from rla.core.codec.hints import ValueType
from rla.core.codec.notation import DERIVED, parse
from rla.core.codec.values import codec_for
from rla.core.errors import InvalidValue, LimitExceeded

T = TypeVar("T")


def value_codec(cls: ValueType[T]) -> Codec[T]:
    """Classes may gain and lose fields. The notation is for a label: see also `for_lattice`."""
    return remembered(_value_codec, cls)


def register_codec(cls: ValueType[T]) -> Codec[T]:
    """As `value_codec`, but a type that registers held before documents existed keeps its bytes."""
    return remembered(_register_codec, cls)


def remembered(derive: Callable[..., T], *annotations: object) -> T:
    """Call a function under `lru_cache`, on annotations that may not be hashable."""
    try:
        hash(annotations)
    except TypeError:
        return cast(T, inspect.unwrap(derive)(*annotations))
    return derive(*annotations)


@lru_cache(maxsize=1024)
def is_canonical(notation: str) -> bool:
    """Whether `codec_for` gave this notation. A replica can parse no notation of a document."""
    try:
        described_by(parse(notation))
    except InvalidValue:
        return False
    return True


@lru_cache(maxsize=1024)
def for_lattice(codec: Codec[T]) -> Codec[T]:
    """The same codec, under a notation that replicas can parse."""
    return codec if is_canonical(codec.notation) else evolve(codec, notation="bytes")


def _original_codec(cls: Any) -> Codec[Any] | None:
    try:
        codec = codec_for(cls)
    except (InvalidValue, LimitExceeded):
        return None
    return None if DERIVED in codec.notation else codec


@lru_cache(maxsize=1024)
def _register_codec(cls: Any) -> Codec[Any]:
    return _original_codec(cls) or value_codec(cls)


@lru_cache(maxsize=1024)
def _value_codec(cls: Any) -> Codec[Any]:
    if (original := _original_codec(cls)) and "record[" not in original.notation:
        return original
    # Imported here, so that a program with no such values loads no msgspec.
    from rla.core.codec.documents import pack, unpack
    from rla.core.codec.forms import form_of

    form = form_of(cls)
    if is_canonical(form.notation):  # an odd spelling, which would be mistaken for the usual one
        form = evolve(form, notation=f"document[{form.notation}]")
    take = _bounded(lambda value: pack(form.dump(value)))
    build = _bounded(lambda data: form.load(unpack(data)))
    return converted(form.notation, PRIMITIVES["bytes"], take, build, ordered=False)


def _bounded(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def bounded(value: object) -> object:
        try:
            return convert(value)
        except RecursionError:
            raise InvalidValue("the value contains itself, or nests too deeply") from None

    return bounded

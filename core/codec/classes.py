"""One view of every kind of class with fields: how to take an instance apart, and to rebuild it.

Instances are rebuilt from their stored fields as they are, so validators and converters do not run
twice. pydantic and msgspec are looked up among the loaded modules: whoever has such a class has
imported them.
"""

import dataclasses
import sys
import typing
from collections.abc import Callable, Mapping, Set
from typing import Annotated, Any, TypeAlias

import attrs

from rla.core.codec import hints, records
from rla.core.codec.codec import expect
from rla.core.codec.paths import within
from rla.core.errors import InvalidValue

FieldValues: TypeAlias = dict[str, Any]


@attrs.frozen
class Fields:
    types: Mapping[str, Any]
    required: Set[str]  # `build` gives the others their defaults
    take: Callable[[Any], FieldValues]
    build: Callable[[FieldValues], Any]
    open: bool = False  # whether instances may have fields beyond `types`


def is_model(cls: type) -> bool:
    main = sys.modules.get("pydantic.main")
    return hasattr(cls, "model_fields") and main is not None and issubclass(cls, main.BaseModel)


def is_struct(cls: type) -> bool:
    return hasattr(cls, "__struct_fields__")


def fields_of(cls: Any, arguments: tuple[Any, ...]) -> Fields | None:
    """None if `cls` is no class with fields."""
    if dict in cls.__mro__ and hasattr(cls, "__required_keys__"):
        return _of_typed_dict(cls, arguments)
    if is_model(cls):
        return _of_model(cls)
    if not (is_struct(cls) or records.is_record(cls)):
        return None
    if cls.__eq__ is object.__eq__ or (is_struct(cls) and not cls.__struct_config__.eq):
        raise InvalidValue(f"{cls.__name__} must compare by its fields, for a copy to be equal")
    types = dict(zip(records.field_names(cls), records.field_types(cls, arguments), strict=True))
    values = records.taker(cls)

    def take(record: object) -> FieldValues:
        expect(record, cls)
        return dict(zip(types, values(record), strict=True))

    if is_struct(cls):
        return _of_struct(cls, types, take)
    if issubclass(cls, tuple):
        defaults = getattr(cls, "_field_defaults", {})
        whole = records.builder(cls)
        return Fields(
            types,
            types.keys() - defaults.keys(),
            take,
            lambda given: whole(tuple(map((defaults | given).get, types))),
        )
    return _of_record(cls, types, take)


def _of_record(cls: Any, types: Mapping[str, Any], take: Callable[[Any], FieldValues]) -> Fields:
    records.check_buildable(cls)
    blank = records.allocator(cls)
    if attrs.has(cls):
        found = {field.name: _attrs_default(field) for field in attrs.fields(cls)}
    else:
        found = {field.name: _dataclass_default(field) for field in dataclasses.fields(cls)}
    defaults = {name: default for name, default in found.items() if default}

    def build(given: FieldValues) -> object:
        record = blank()
        for name, value in given.items():
            object.__setattr__(record, name, value)
        for name, default in defaults.items():
            if name not in given:
                object.__setattr__(record, name, default(record))
        return record

    return Fields(types, types.keys() - defaults.keys(), take, build)


def _attrs_default(field: Any) -> Callable[[Any], Any] | None:
    """The default as `__init__` would set it, given the instance so far."""
    default, converter = field.default, field.converter

    def make(record: object) -> object:
        value = default
        if type(default) is attrs.Factory:
            value = default.factory(record) if default.takes_self else default.factory()
        if hasattr(converter, "takes_field"):  # an attrs.Converter
            context = [record] * converter.takes_self + [field] * converter.takes_field
            return converter.converter(value, *context)
        return converter(value) if converter else value

    return None if default is attrs.NOTHING else make


def _dataclass_default(field: Any) -> Callable[[Any], Any] | None:
    default = field.default
    if type(default).__module__ == "pydantic.fields":  # a pydantic dataclass's `Field(...)`
        required = default.is_required()
        return None if required else lambda _: default.get_default(call_default_factory=True)
    if field.default_factory is not dataclasses.MISSING:
        return lambda _: field.default_factory()
    return None if default is dataclasses.MISSING else lambda _: default


def _of_struct(cls: Any, types: Mapping[str, Any], take: Callable[[Any], FieldValues]) -> Fields:
    msgspec = sys.modules["msgspec"]
    defaults = zip(reversed(cls.__struct_fields__), reversed(cls.__struct_defaults__), strict=False)
    optional = {name for name, default in defaults if default is not msgspec.NODEFAULT}

    def build(given: FieldValues) -> object:
        struct = cls(**given)  # nothing else makes one, so `__post_init__` runs again
        for name, value in given.items():
            msgspec.structs.force_setattr(struct, name, value)
        return struct

    return Fields(types, types.keys() - optional, take, build)


def _of_model(cls: Any) -> Fields:
    try:
        cls.model_rebuild()
    except NameError as error:
        raise InvalidValue(f"cannot resolve the types of {cls.__name__}: {error}") from None
    types = {
        name: Annotated[(field.annotation, *field.metadata)] if field.metadata else field.annotation
        for name, field in cls.model_fields.items()
    }
    generic = cls.__pydantic_generic_metadata__["origin"]
    is_open = cls.model_config.get("extra") == "allow"

    def build(given: FieldValues) -> Any:
        declared = {name: value for name, value in given.items() if name in types}
        model = cls.model_construct(**declared)
        vars(model).update(declared)  # whatever aliases or `model_post_init` made of them
        if is_open:
            extra = {name: value for name, value in given.items() if name not in types}
            object.__setattr__(model, "__pydantic_extra__", extra)
        return model

    def take(model: Any) -> FieldValues:
        if type(model) is not generic:  # pydantic holds Box(item=1) equal to Box[int](item=1)
            expect(model, cls)
        for name in types.keys() - vars(model).keys():
            raise within(InvalidValue("it was never set"), f".{name}", cls.__name__)
        return {name: vars(model)[name] for name in types} | (model.__pydantic_extra__ or {})

    required = {name for name, field in cls.model_fields.items() if field.is_required()}
    return Fields(types, required, take, build, is_open)


def runs_code_when_built(cls: Any) -> bool:
    """Whether `build` may fail, or may give private attributes other than the original's."""
    if is_struct(cls):
        return hasattr(cls, "__post_init__")
    return is_model(cls) and bool(cls.__pydantic_post_init__)


def check_comes_back(original: Any, copy: Any) -> None:
    private = getattr(original, "__pydantic_private__", None) or {}
    rebuilt = getattr(copy, "__pydantic_private__", None) or {}
    for name, value in private.items():
        if name not in rebuilt or rebuilt[name] != value:
            problem = InvalidValue("a private attribute would be lost: declare it as a field")
            raise within(problem, f".{name}", type(original).__name__)
    if copy != original:
        raise InvalidValue(f"a {type(original).__name__} rebuilt from its fields is not equal")


def _of_typed_dict(cls: Any, arguments: tuple[Any, ...]) -> Fields:
    found = {
        name: hints.resolved(cls, name, annotation, extras=True)
        for name, annotation in hints.annotations_of(cls).items()
    }
    bindings = dict(zip(getattr(cls, "__parameters__", ()), arguments, strict=False))
    types = {name: hints.substitute(hint, bindings) for name, hint in found.items()}
    required = {n for n, hint in found.items() if _is_required(hint, n in cls.__required_keys__)}

    def take(value: FieldValues) -> FieldValues:
        expect(value, dict)
        for name in value.keys() - types.keys():
            raise within(InvalidValue("it is not declared"), f".{name}", cls.__name__)
        for name in required - value.keys():
            raise within(InvalidValue("it is missing"), f".{name}", cls.__name__)
        return value

    return Fields(types, required, take, dict)


def _is_required(annotation: Any, by_default: bool) -> bool:
    """`__required_keys__` overlooks the qualifiers of annotations that are strings."""
    qualifier = hints.qualifier(annotation)
    if qualifier in ("Required", "NotRequired"):
        return qualifier == "Required"
    if qualifier or typing.get_origin(annotation) is Annotated:
        return _is_required(typing.get_args(annotation)[0], by_default)
    return by_default


def check_immutable(cls: Any) -> None:
    """What `records.check_storable` is to other classes, for a struct or a model."""
    if is_struct(cls):
        is_frozen, library = cls.__struct_config__.frozen, sys.modules["msgspec"].Struct
    else:
        is_frozen, library = cls.model_config.get("frozen"), sys.modules["pydantic"].BaseModel
    name = cls.__name__
    if not is_frozen:
        raise InvalidValue(f"{name} is mutable: make it frozen, to use it as an element or a key")
    is_root = getattr(cls, "__pydantic_root_model__", False)
    if cls.__eq__ is not (sys.modules["pydantic"].RootModel if is_root else library).__eq__:
        raise InvalidValue(f"{name} must compare by all its fields, as they are, to be stored")
    if is_model(cls) and (cls.__private_attributes__ or cls.model_config.get("extra") == "allow"):
        raise InvalidValue(f"{name} has private or extra attributes, which a key cannot have")


def is_ordered_struct(cls: Any) -> bool:
    if not (is_struct(cls) and cls.__struct_config__.order):
        return False
    return cls.__lt__ is sys.modules["msgspec"].Struct.__lt__

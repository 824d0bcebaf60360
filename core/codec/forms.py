"""Which Python types can be stored as documents, and the form of each.

A form's notation names a class but not its fields, so the class may gain and lose fields.
"""

import enum
import sys
import types
import typing
from collections import abc
from collections.abc import Callable, Mapping
from typing import Any, Final, TypeVar

from attrs import evolve

from rla.core.codec import classes, containers, hints, limits
from rla.core.codec.codec import expect, show
from rla.core.codec.containers import ANY
from rla.core.codec.documents import LEAVES, Form
from rla.core.codec.hints import StoredAs
from rla.core.codec.notation import spell
from rla.core.codec.paths import within
from rla.core.codec.unions import literal_check
from rla.core.codec.values import enum_contents
from rla.core.errors import InvalidValue, LimitExceeded
from rla.core.frozen import frozen

_COLLECTIONS: Final[Mapping[object, tuple[type, ...]]] = {
    **{cls: (cls,) for cls in (list, tuple, set, frozenset)},
    abc.Sequence: (list, tuple),
    abc.MutableSequence: (list,),
    abc.Set: (set, frozenset),
    abc.MutableSet: (set,),
}


@frozen
class _Scope:
    """Where an annotation stands."""

    enclosing: tuple[tuple[object, Form], ...] = ()  # classes and aliases, which it may refer to
    model: Any = None  # the pydantic class of which it is a field


def form_of(annotation: object) -> Form:
    return _form(annotation, _Scope())


def _form(cls: Any, scope: _Scope) -> Form:
    cls = hints.unwrapped(cls)
    origin, args = typing.get_origin(cls), typing.get_args(cls)
    plain = origin or cls
    quoted = cls.__forward_arg__ if isinstance(cls, typing.ForwardRef) else cls
    for outer, form in scope.enclosing:
        if outer == cls or getattr(outer, "__name__", ...) == quoted:
            return form
    if cls is Any or cls is object:
        return ANY
    if hook := hints.hook_of(cls):
        return _hooked(hints.name_of(args[0]), args[0], hook, _form(hook.stored, scope))
    if hints.is_alias(cls):
        name = _class_notation(cls, args, scope)
        return _recursive(cls, name, scope, lambda inside: _form(hints.aliased(cls), inside))
    if hints.is_union(cls):
        return _union(args, scope)
    if origin is typing.Literal:
        return _literal(args, scope)
    if isinstance(cls, TypeVar):
        raise InvalidValue(f"say what {cls.__name__} stands for, as in Box[int] rather than Box")
    if isinstance(plain, type) and (known := _of_class(cls, plain, args, scope)):
        return known
    if scope.model is not None and (adapted := _by_pydantic(cls)):
        return adapted
    raise InvalidValue(
        f"{show(cls)} is not a type that can be stored: to store it as one that can, annotate it, "
        "as in Annotated[Path, rla.core.StoredAs(str, str, Path)]"
    )


def _of_class(annotation: Any, cls: type, args: tuple[Any, ...], scope: _Scope) -> Form | None:
    if cls in LEAVES:
        return LEAVES[cls]
    if cls is tuple and hasattr(annotation, "__args__") and args[1:] != (...,):
        return containers.tuple_form([_form(arg, scope) for arg in args])
    if cls in _COLLECTIONS and (cls is tuple or len(args) <= 1):
        item = _form(args[0], scope) if args else ANY
        return _either([containers.collection_form(each, item) for each in _COLLECTIONS[cls]])
    if cls in (dict, abc.Mapping, abc.MutableMapping) and len(args) in (0, 2):
        return containers.dict_form(*[_form(arg, scope) for arg in args or (Any, Any)])
    if issubclass(cls, enum.Enum):
        if getattr(scope.model, "model_config", {}).get("use_enum_values"):
            return _either([_enum(cls), _literal(tuple([m.value for m in cls]), _Scope())])
        return _enum(cls)
    if (fields := classes.fields_of(cls, args)) is None:
        return None
    notation = _class_notation(cls, args, scope)

    def derive(inside: _Scope) -> Form:
        inside = evolve(inside, model=cls if hasattr(cls, "__pydantic_validator__") else None)
        forms = {}
        for name, hint in fields.types.items():
            try:
                forms[name] = _form(hint, inside)
            except InvalidValue as error:
                raise within(error, f".{name}", cls.__name__) from None
        return containers.record_form(cls, notation, fields, forms)

    return _recursive(annotation, notation, scope, derive)


def _class_notation(cls: Any, args: tuple[Any, ...], scope: _Scope) -> str:
    name = hints.name_of(cls)
    args = args or getattr(cls, "__pydantic_generic_metadata__", {}).get("args", ())
    parts = [_form(arg, scope).notation for arg in args]
    if name.islower():  # as the notation's own words are
        return spell("class", name, *parts)
    return spell(name, *parts) if parts else name


def _recursive(
    annotation: object, notation: str, scope: _Scope, derive: Callable[[_Scope], Form]
) -> Form:
    """The form of a type that may contain itself."""
    if len(scope.enclosing) >= limits.NESTING:
        raise LimitExceeded(f"types may nest {limits.NESTING} levels deep")
    itself = Form(notation, lambda value: whole.dump(value), lambda stored: whole.load(stored))
    whole: Form = derive(evolve(scope, enclosing=(*scope.enclosing, (annotation, itself))))
    return whole


def _either(members: list[Form]) -> Form:
    return members[0] if len(members) == 1 else containers.union_form(members)


def _union(args: tuple[Any, ...], scope: _Scope) -> Form:
    literals: list[object] = []
    others: list[Any] = []
    args = tuple(map(hints.unwrapped, args))
    for arg in args:
        if typing.get_origin(arg) is typing.Literal:
            literals += typing.get_args(arg)
        elif arg is not types.NoneType and arg not in others:
            others.append(arg)
    members = [_form(arg, scope) for arg in others]
    whole = _either([*members, _literal(tuple(literals), scope)] if literals else members)
    return containers.optional_form(whole) if types.NoneType in args else whole


def _literal(allowed: tuple[object, ...], scope: _Scope) -> Form:
    """Only the types of the values are in the notation, so that values can be added."""
    inner = _union(tuple(dict.fromkeys(map(type, allowed))), evolve(scope, model=None))
    check = literal_check(allowed)
    return Form(
        spell("Literal", inner.notation),
        lambda value: inner.dump(check(value)),
        lambda document: check(inner.load(document)),
    )


def _enum(cls: type) -> Form:
    base, take, build = enum_contents(cls)
    inner = LEAVES[base]

    def dump(member: object) -> object:
        expect(member, cls)
        return inner.dump(take(member))

    def load(document: object) -> object:
        stored = inner.load(document)
        try:
            return build(stored)
        except (KeyError, ValueError):
            raise InvalidValue(f"{cls.__name__} has no member {show(stored)}") from None

    return Form(spell("enum", hints.name_of(cls), inner.notation), dump, load)


def _hooked(name: str, cls: object, hook: StoredAs, inner: Form) -> Form:
    return Form(
        spell("converted", name, inner.notation),
        lambda value: inner.dump(hints.convert(hook, cls, value)),
        lambda document: hints.restore(hook, inner.load(document)),
    )


def _by_pydantic(cls: Any) -> Form | None:
    """For a field of a type that only pydantic knows, such as a URL or a path."""
    try:
        adapter = sys.modules["pydantic"].TypeAdapter(cls)
    except Exception:  # pydantic does not know it either
        return None

    def encode(value: Any) -> object:
        if hasattr(value, "get_secret_value"):  # which pydantic would write as asterisks
            return value.get_secret_value()
        return adapter.dump_python(value, mode="json", warnings=False)

    return _hooked(hints.name_of(cls), Any, StoredAs(Any, encode, adapter.validate_python), ANY)

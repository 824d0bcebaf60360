"""Reading type annotations, and the one that rla adds: `StoredAs`."""

import inspect
import sys
import types
import typing
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

from rla.core.codec.codec import show
from rla.core.errors import InvalidValue
from rla.core.frozen import frozen

T = TypeVar("T")

if TYPE_CHECKING:
    from typing_extensions import TypeForm

    # What a handle takes as the type of its values: a class, `str | None`, `Literal["a"]`.
    # pyright loses the T of a `type[T]` that is passed as a bare TypeForm, and mypy sees no type
    # expression where a union is expected. mypy takes MYPY for true, and pyright the last alias.
    # pyright also reads the default in `ValueType[T] | None = None` as a TypeForm[None].
    MYPY = False
    if MYPY:
        ValueType: TypeAlias = TypeForm[T]  # pyright: ignore[reportRedeclaration]
    else:
        ValueType: TypeAlias = type[T] | TypeForm[T] | TypeForm[None]  # pyright: ignore[reportRedeclaration]
        """The type of a handle's values, as an argument: `values: ValueType[T]`."""
else:
    ValueType = type  # checkers bring their own typing_extensions, so rla does not depend on it

_QUALIFIERS = ("Final", "Required", "NotRequired", "ReadOnly")


@frozen
class StoredAs:
    """Stores a type that rla does not know as one that it does.

    Use `Annotated[Path, StoredAs(str, str, Path)]` as a handle's type, or as a field's. For a set
    element or a key, `encode` must give equal results for equal values.
    """

    stored: object
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]

    def __attrs_post_init__(self) -> None:
        if not (callable(self.encode) and callable(self.decode)):
            raise InvalidValue("StoredAs takes a type and two functions: to that type, and back")


def convert(hook: StoredAs, cls: Any, value: object) -> object:
    """What to store for `value`, provided that it would come back."""
    cls = typing.get_origin(cls) or cls
    is_class = isinstance(cls, type) and cls not in (Any, types.UnionType, typing.Union)
    if is_class and not isinstance(value, cls):
        raise InvalidValue(f"expected {cls.__name__}, got {type(value).__name__} {show(value)}")
    try:
        stored = hook.encode(value)
        back = hook.decode(stored)
        same = type(back) is type(value) and bool(back == value)
    except Exception as error:  # the user's functions can raise anything
        raise InvalidValue(f"cannot convert {show(value)}: {error!r}") from error
    if not same:
        raise InvalidValue(f"{show(value)} would come back as {show(back)}, which is not equal")
    return stored


def restore(hook: StoredAs, stored: object) -> object:
    try:
        return hook.decode(stored)
    except Exception as error:
        raise InvalidValue(f"cannot convert {show(stored)} back: {error!r}") from error


def hook_of(annotation: Any) -> StoredAs | None:
    extras = annotation.__metadata__ if typing.get_origin(annotation) is Annotated else ()
    return next((extra for extra in reversed(extras) if isinstance(extra, StoredAs)), None)


def has_hook(annotation: Any) -> bool:
    return isinstance(annotation, StoredAs) or any(map(has_hook, typing.get_args(annotation)))


def annotations_of(cls: type) -> Mapping[str, Any]:
    """The class's own, for `resolved`. Python 3.14 evaluates them only now, and all together, so
    one that names something undefined has to be left as a forward reference."""
    if sys.version_info >= (3, 14):
        import annotationlib

        return annotationlib.get_annotations(cls, format=annotationlib.Format.FORWARDREF)
    return inspect.get_annotations(cls)


def resolved(owner: Any, name: str, annotation: Any, *, extras: bool) -> Any:
    """Resolve one annotation. Not all at once: those of class variables may not resolve."""
    scope = {key: value for key, value in vars(owner).items() if isinstance(value, type)}
    scope |= {item.__name__: item for item in (owner, *vars(owner).get("__type_params__", ()))}
    holder = type("_", (), {"__annotations__": {name: annotation}, "__module__": owner.__module__})
    try:
        return typing.get_type_hints(holder, localns=scope, include_extras=extras)[name]
    except Exception as error:  # an annotation is an expression, which can raise anything
        raise _unresolved(f"the type of {owner.__name__}.{name}", error) from None


def _unresolved(what: str, error: Exception) -> InvalidValue:
    return InvalidValue(
        f"cannot resolve {what}: {error}. A type that is stored must be defined or imported at "
        "the top of its module, and not under TYPE_CHECKING"
    )


def qualifier(annotation: Any) -> str | None:
    """By name, since typing_extensions has its own of some."""
    name = getattr(typing.get_origin(annotation), "_name", None)
    return name if name in _QUALIFIERS else None


def unwrapped(annotation: Any) -> Any:
    """Without what changes nothing in how a value is stored."""
    is_annotated = typing.get_origin(annotation) is Annotated
    if qualifier(annotation) or (is_annotated and not hook_of(annotation)):
        return unwrapped(typing.get_args(annotation)[0])
    if isinstance(annotation, typing.NewType):
        return unwrapped(annotation.__supertype__)
    return annotation


def is_union(annotation: Any) -> bool:
    return typing.get_origin(annotation) in (typing.Union, types.UnionType)


def is_alias(annotation: Any) -> bool:
    """Whether it was made by a `type` statement, which Python 3.11 lacks."""
    return type(typing.get_origin(annotation) or annotation).__name__ == "TypeAliasType"


def aliased(annotation: Any) -> Any:
    alias = typing.get_origin(annotation) or annotation
    bindings = dict(zip(alias.__type_params__, typing.get_args(annotation), strict=False))
    try:
        value = alias.__value__  # evaluated only now
    except Exception as error:
        raise _unresolved(f"the alias {alias.__name__}", error) from None
    return substitute(value, bindings)


def substitute(annotation: Any, bindings: Mapping[Any, Any]) -> Any:
    if isinstance(annotation, TypeVar):
        return bindings.get(annotation, annotation)
    variables = getattr(annotation, "__parameters__", ()) if typing.get_args(annotation) else ()
    return annotation[tuple(bindings.get(v, v) for v in variables)] if variables else annotation


def name_of(annotation: Any) -> str:
    """A class's name, as it goes into a description."""
    name: str = getattr(annotation, "__name__", "")
    if hasattr(annotation, "__pydantic_generic_metadata__"):
        name = name.partition("[")[0]
    if not name.isidentifier():
        raise InvalidValue(f"a stored class's name is an identifier, not {name or annotation!r}")
    return name

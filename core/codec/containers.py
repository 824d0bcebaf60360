"""The forms of values that hold other values: collections, unions, records, and `Any`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Final

from rla.core.codec import classes
from rla.core.codec.classes import Fields, FieldValues
from rla.core.codec.codec import expect, show
from rla.core.codec.documents import (
    LEAVES,
    MEMBER,
    PAIRS,
    Form,
    contents_of,
    pack,
    tagged,
    untagged,
)
from rla.core.codec.notation import spell
from rla.core.codec.paths import each, within
from rla.core.codec.unions import first_accepting
from rla.core.errors import InvalidValue


def collection_form(cls: type, item: Form) -> Form:
    def dump(value: Any) -> object:
        expect(value, cls)
        items = each(item.dump, value)
        return items if cls in (list, tuple) else sorted(items, key=pack)

    def load(document: object) -> object:
        return _hashing(cls, each(item.load, contents_of(document, list)))

    return Form(spell(cls.__name__, item.notation, *["..."] * (cls is tuple)), dump, load)


def _hashing(cls: type, items: list[Any]) -> Any:
    try:
        return cls(items)
    except TypeError as error:
        raise InvalidValue(f"cannot rebuild a {cls.__name__}: {error}") from None


def tuple_form(items: Sequence[Form]) -> Form:
    dumps, loads = [item.dump for item in items], [item.load for item in items]

    def apply(functions: Sequence[Callable[[Any], Any]], parts: Sequence[Any]) -> list[Any]:
        if len(parts) != len(items):
            raise InvalidValue(f"expected a tuple of {len(items)} items, got {len(parts)}")
        return each(lambda pair: pair[0](pair[1]), zip(functions, parts, strict=True))

    def dump(value: Any) -> object:
        expect(value, tuple)
        return apply(dumps, value)

    notation = spell("tuple", *(item.notation for item in items)) if items else "tuple"
    return Form(notation, dump, lambda document: tuple(apply(loads, contents_of(document, list))))


def dict_form(keys: Form, values: Form) -> Form:
    def dump(value: Any) -> object:
        expect(value, dict)
        pairs = _entries(keys.dump, values.dump, value.items())
        return dict(pairs) if all(type(key) is str for key, _ in pairs) else tagged(PAIRS, pairs)

    def load(document: Any) -> object:
        if type(document) is dict:
            return _hashing(dict, _entries(keys.load, values.load, document.items()))
        if untagged(document)[0] != PAIRS:
            contents_of(document, dict)
        pairs = contents_of(document, list, PAIRS)
        if not all(type(pair) in (list, tuple) and len(pair) == 2 for pair in pairs):
            raise InvalidValue(f"expected keys and values, got {show(pairs)}")
        return _hashing(dict, _entries(keys.load, values.load, pairs))

    return Form(spell("dict", keys.notation, values.notation), dump, load)


def _entries(
    keys: Callable[[Any], Any], values: Callable[[Any], Any], pairs: Iterable[Any]
) -> list[tuple[Any, Any]]:
    done = []
    for key, value in pairs:
        step = ".keys()"
        try:
            converted, step = keys(key), ""
            done.append((converted, values(value)))
        except InvalidValue as error:
            raise within(error, step or f"[{show(key)}]") from None
    return done


def optional_form(item: Form) -> Form:
    def dump(value: object) -> object:
        if value is None:
            return None
        if (document := item.dump(value)) is None:
            raise InvalidValue(f"{show(value)} is stored as None, and would come back as None")
        return document

    def load(document: object) -> object:
        return None if document is None else item.load(document)

    return Form(spell("optional", item.notation), dump, load)


def union_form(members: Sequence[Form]) -> Form:
    """A value is tagged with its member's notation, so that 1 and 1.0 stay what they are."""
    # A float takes an int too, so it is asked last.
    members = sorted(members, key=lambda member: (member.notation.count("float"), member.notation))
    by_tag = {MEMBER + member.notation: member for member in members}
    notation = spell("union", *(member.notation for member in members))
    if len(by_tag) < len(members):
        raise InvalidValue(f"the members of {notation} need different names")
    dumps, loads, tags = [m.dump for m in members], [m.load for m in members], list(by_tag)

    def dump(value: object) -> object:
        index, document = first_accepting(dumps, value, notation)
        return tagged(tags[index], document)

    def load(document: object) -> object:
        tag, contents = untagged(document)
        if tag is None or not tag.startswith(MEMBER):  # written before the field became a union
            return first_accepting(loads, document, notation)[1]
        if tag not in by_tag:
            raise InvalidValue(f"expected {notation}, got {tag.removeprefix(MEMBER)}")
        return by_tag[tag].load(contents)

    return Form(notation, dump, load)


def record_form(cls: type, notation: str, fields: Fields, forms: Mapping[str, Form]) -> Form:
    """Fields go by name. A reader skips those that it lacks, and gives others their defaults."""
    owner, rehearse = cls.__name__, classes.runs_code_when_built(cls)

    def build(given: FieldValues) -> object:
        try:
            return fields.build(given)
        except Exception as error:  # a default's factory, or a hook of the class
            raise InvalidValue(f"cannot rebuild a {owner} from its fields: {error!r}") from error

    def dump(value: object) -> object:
        document = {}
        for name, part in fields.take(value).items():
            try:
                document[name] = forms.get(name, ANY).dump(part)
            except InvalidValue as error:
                raise within(error, f".{name}", owner) from None
        if rehearse:
            classes.check_comes_back(value, load(document))
        return document

    def load(document: object) -> object:
        given = {}
        for name, part in contents_of(document, dict).items():
            try:
                if name in forms:
                    given[name] = forms[name].load(part)
                elif fields.open:
                    given[name] = ANY.load(part)
            except InvalidValue as error:
                raise within(error, f".{name}", owner) from None
        if missing := fields.required - given.keys():
            problem = InvalidValue("the value lacks this field, so give the field a default")
            raise within(problem, f".{min(missing)}", owner)
        return build(given)

    return Form(notation, dump, load)


def _dump_any(value: object) -> object:
    cls = type(value)
    if cls not in _BUILT_IN:
        raise InvalidValue(
            f"a {cls.__name__} would not come back where the type is Any: declare its type"
        )
    document = _BUILT_IN[cls].dump(value)
    return tagged(cls.__name__, document) if cls in _LIKE_LISTS else document


def _load_any(document: object) -> object:
    tag, contents = untagged(document)
    if tag is not None and tag.startswith(MEMBER):
        return _load_any(contents)
    cls = type(document) if tag is None else _TAGGED.get(tag)
    if cls is None or cls not in _BUILT_IN:
        raise InvalidValue(f"{show(contents)} is of an unknown kind")
    return _BUILT_IN[cls].load(contents if cls in _LIKE_LISTS else document)


ANY: Final = Form("Any", _dump_any, _load_any)
"""Values that come back with no declared type to go by."""

_LIKE_LISTS: Final = (tuple, set, frozenset)
_BUILT_IN: Final[Mapping[type, Form]] = {
    **LEAVES,
    **{cls: collection_form(cls, ANY) for cls in (list, *_LIKE_LISTS)},
    dict: dict_form(ANY, ANY),
}
_TAGGED: Final[Mapping[str, type]] = {PAIRS: dict, **{cls.__name__: cls for cls in _BUILT_IN}}

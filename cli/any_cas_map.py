"""A `CASMap` of any types, going only by the label that is stored with it."""

import json
from collections.abc import Iterable
from itertools import accumulate
from operator import attrgetter
from typing import Any, Final, cast

from attrs import field

from rla.adt import CASMap
from rla.cli.described import key_as_json, value_as_json
from rla.cli.output import Json, as_text
from rla.cli.typed_input import python_type, typed
from rla.core import Caller, InvalidValue
from rla.core.cluster.protocol.keys import is_map_type
from rla.core.cluster.protocol.object_type import label_of
from rla.core.codec.codec import Codec
from rla.core.codec.evolvable import value_codec
from rla.core.codec.values import codec_for
from rla.core.frozen import frozen

_OF_TEXT: Final = "CASMap[str,str]"


@frozen(order=True, repr=False)
class ShownKey:
    data: bytes
    shown: Json = field(eq=False)

    def __repr__(self) -> str:
        return repr(as_text(self.shown))  # as errors quote it


class AnyCASMap:
    """`handle` passes keys and values on as they are encoded. Unless `text` is the type of a
    `CASMap`, it is one of text."""

    def __init__(self, client: Caller, name: str, text: str | None) -> None:
        self._name = name
        self._label = label_of(text) if text and is_map_type(text) else _OF_TEXT
        self._keys, self._values = _arguments(self._label)
        keys = Codec[Any](
            self._keys, True, attrgetter("data"), lambda data, _: (self.stored_key(data), len(data))
        )
        values = Codec[Any](self._values, False, bytes, lambda data, _: (data, len(data)))
        self.handle: CASMap[ShownKey, bytes] = CASMap(
            client, name, cast(Any, keys), cast(Any, values)
        )

    def stored_key(self, data: bytes) -> ShownKey:
        return ShownKey(data, key_as_json(self._keys, data))

    def shown(self, value: bytes) -> Json:
        return value_as_json(self._values, value)

    def keyed(self, entries: Iterable[tuple[ShownKey, bytes]]) -> Json:
        """As a `Map` is shown."""
        pairs = [(key.shown, self.shown(value)) for key, value in sorted(entries)]
        return dict(pairs) if self._keys == "str" else pairs

    async def key(self, text: str) -> ShownKey | None:
        """A key of a program's own class can only be looked for among those that are there."""
        if cls := python_type(self._keys):
            return self.stored_key(codec_for(cls).encode(typed(self._keys, text)))
        try:
            shown = json.loads(text)
        except (ValueError, RecursionError):
            shown = text
        return next((it for it in await self.handle.entries() if it.shown in (text, shown)), None)

    def prefix(self, text: str | None) -> ShownKey | None:
        if text is None:
            return None
        if self._keys not in ("str", "bytes"):
            raise InvalidValue(f"only str and bytes keys have a prefix, and {self._is}")
        return self.stored_key(codec_for(python_type(self._keys)).encode(typed(self._keys, text)))

    def value(self, text: str) -> bytes:
        if not (cls := python_type(self._values)):
            raise self.cannot_make("value")
        return value_codec(cls).encode(typed(self._values, text))

    def cannot_make(self, what: str) -> InvalidValue:
        return InvalidValue(
            f"{self._is}, and only a program that has its classes can make a new {what} for it"
        )

    @property
    def _is(self) -> str:
        return f"{self._name!r} is a {self._label}"


def _arguments(label: str) -> tuple[str, str]:
    """The notations of the keys and the values. The second may be one that `parse` refuses."""
    both = label.removeprefix("CASMap[")[:-1]
    depths = enumerate(accumulate((it == "[") - (it == "]") for it in both))
    comma = next((at for at, depth in depths if both[at] == "," and not depth), len(both))
    return both[:comma], both[comma + 1 :]

"""The text in which types and lattices describe themselves: `map[str,max[tuple[int,bytes]]]`.

It is data, never code: a replica builds what it names from a fixed table.
"""

import re

from attrs import frozen

from rla.core.encoding import limits
from rla.core.errors import InvalidValue, LimitExceeded

_TOKEN = re.compile(r"[\[\],]|[^\[\],]+")


@frozen
class Term:
    head: str
    parts: tuple["Term", ...] = ()


def spell(head: str, *parts: str) -> str:
    return f"{head}[{','.join(parts)}]"


def parse(text: str) -> Term:
    if len(text) > limits.TYPE_CHARS:
        raise LimitExceeded(f"a type's description may have {limits.TYPE_CHARS} characters")
    tokens: list[str] = ["", *reversed(_TOKEN.findall(text))]

    def term(depth: int) -> Term:
        if depth > limits.NESTING:
            raise LimitExceeded(f"types and lattices may nest {limits.NESTING} levels deep")
        head = tokens.pop()
        if head in ("", "[", "]", ","):
            raise InvalidValue(f"malformed type {text!r}")
        if tokens[-1] != "[":
            return Term(head)
        parts, separator = [], tokens.pop()
        while separator != "]":
            parts.append(term(depth + 1))
            separator = tokens.pop()
            if separator not in (",", "]"):
                raise InvalidValue(f"malformed type {text!r}")
        return Term(head, tuple(parts))

    whole = term(1)
    if tokens != [""]:
        raise InvalidValue(f"malformed type {text!r}")
    return whole

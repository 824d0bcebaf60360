"""The text in which types and lattices describe themselves: `map[str,max[tuple[int,bytes]]]`.

It is data, never code: a replica builds what it names from a fixed table.
"""

import re
from functools import lru_cache
from typing import Final

from rla.core.codec import limits
from rla.core.errors import InvalidValue, LimitExceeded
from rla.core.frozen import frozen

DERIVED: Final = "rla."

_TOKEN = re.compile(r"[\[\],]|[^\[\],]+")


@frozen
class Term:
    head: str
    parts: tuple["Term", ...] = ()


def spell(head: str, *parts: str) -> str:
    return f"{head}[{','.join(parts)}]"


def derived(kind: str, contents: str) -> str:
    """Describes a type that not every replica has a word for, as a record of one field.

    Replicas of every release can hold that, and no user's class has a dot in its name.
    """
    return spell("record", DERIVED + kind, spell("of", contents))


def as_derived(term: Term) -> tuple[str, Term] | None:
    """The inverse of `derived`."""
    match term:
        case Term("record", (Term(name), Term("of", (contents,)))) if name.startswith(DERIVED):
            return name.removeprefix(DERIVED), contents
    return None


@lru_cache(maxsize=256)
def readable(text: str) -> str:
    """A description as a label shows it, with derived types under their own names."""
    return _readable(parse(text)) if DERIVED in text else text


def _readable(term: Term) -> str:
    match as_derived(term):
        case "union", members:
            return spell("union", *(_readable(member.parts[0]) for member in members.parts))
        case "model", contents:
            return _readable(contents)
        case "Literal", contents:
            return spell("Literal", _readable(contents))
        case str(kind), _:
            return kind.rpartition(".")[2]
    return spell(term.head, *map(_readable, term.parts)) if term.parts else term.head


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

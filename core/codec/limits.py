"""How large things may be. Each limit is far above ordinary use."""

from typing import Final

MIB: Final = 1 << 20

NAME_BYTES: Final = 1024
"""An object's name, in UTF-8."""

KEY_BYTES: Final = 1024
"""One encoded key of a `CASMap`."""

VALUE_BYTES: Final = 4 * MIB
"""One encoded value: a register's contents, or one element of a set."""

OBJECT_BYTES: Final = 128 * MIB
"""One object as a replica stores it."""

NESTING: Final = 32
"""Levels of lattices and value types inside one another."""

TYPE_CHARS: Final = 8192
"""The description of an object's type."""

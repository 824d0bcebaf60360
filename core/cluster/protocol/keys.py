"""How the keys of a `CASMap` are stored: each as a name of its own, beneath the map's name.

    "users"                the map. It holds only its type, and its generation.
    "users" SEPARATOR hex  one key, with its encoding in hexadecimal (see lattices/key.py)

So a map's keys sort right after it, in the order of the keys. To a client a key is a name like any
other, and to a replica the map and its keys are one object in many pieces:

- A key is in its map's generation, and deleting the map's name drops all its keys.
- A key has its map's type. A claim on a key is a claim on the map, and the first key creates it.

A key's versions must keep rising after it has gone without a trace. So whenever a replica drops or
erases a key, it *retires* the key's version: it raises one number, in the same write to its disk.
Any quorum then has either the key or a retired version that is at least as great, and each new
version is above both.
"""

from functools import lru_cache
from typing import Final

from rla.core.cluster.protocol.object_type import ObjectType, described, label_of
from rla.core.codec import limits
from rla.core.codec.codec import PRIMITIVES
from rla.core.errors import InvalidValue, LimitExceeded
from rla.core.lattices.encoded import EncodedState
from rla.core.machine.names import INTERNAL, LINEAGE, POSITIONS, check_name

SEPARATOR: Final = "\x1f"  # below every character of a user's name
ANY: Final = "*"
"""After the start of some keys' names, it stands in a `Watch` for all of those keys."""

RETIRED: Final = INTERNAL + "retired versions"
RETIRED_TYPE: Final = described(RETIRED, "max[int]")

_INTS: Final = PRIMITIVES["int"]


def key_name(map: str, key: bytes) -> str:
    """`key` is encoded. From the start of an encoding, this makes the start of a name."""
    if len(key) > limits.KEY_BYTES:
        raise LimitExceeded(
            f"a key takes {len(key):,} bytes, and the limit is {limits.KEY_BYTES:,}"
        )
    return f"{map}{SEPARATOR}{key.hex()}"


def key_of(name: str) -> bytes:
    return bytes.fromhex(name.partition(SEPARATOR)[2])


def map_of(name: str) -> str | None:
    """The name of the map, if this is a key's name or the start of one."""
    return name.partition(SEPARATOR)[0] if SEPARATOR in name else None


def shown(name: str) -> str:
    """The name that the user knows, for an error."""
    return name.partition(SEPARATOR)[0]


def after_keys(map: str) -> str:
    """The least name that is above all the keys of a map."""
    return map + " "


def key_type(label: str) -> ObjectType:
    return described(label, "key")


def is_key_type(text: str) -> bool:
    return text.endswith(" as key")


@lru_cache(maxsize=1024)
def map_type(key_text: str) -> ObjectType:
    """The type of a map whose keys have this type. Its state is always True."""
    return described(label_of(key_text), "flag")


def is_map_type(text: str) -> bool:
    return text.startswith("CASMap[") and text.endswith(" as flag")


def check_stored_name(name: str, text: str) -> None:
    """Raise unless a replica may hold an entry of this type under this name."""
    if name in (LINEAGE, POSITIONS):
        raise InvalidValue(f"{name!r} is the name of a replica's own record")
    if (map := map_of(name)) is None and not is_key_type(text):
        check_name(name.removeprefix(INTERNAL))
        return
    try:
        is_valid = map is not None and is_key_type(text) and key_name(map, key_of(name)) == name
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InvalidValue(f"{name[:80]!r} and its type are not both those of a key")
    check_name(shown(name))


def retired_state(version: int) -> EncodedState:
    return _INTS.write(version) if version else None


def retired_in(state: EncodedState) -> int:
    return int(_INTS.decode(state)) if isinstance(state, bytes) else 0

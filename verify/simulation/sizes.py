"""The core's limits, made so small that a run of a few calls goes past them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from random import Random
from types import ModuleType
from typing import Final

from rla.core.cluster.client import batcher as names
from rla.core.cluster.client import machine as client
from rla.core.cluster.client import rounds
from rla.core.cluster.replica import answers, entry, index, objects
from rla.core.cluster.replica import anti_entropy as repair
from rla.core.cluster.replica import machine as replica

_SMALL: Final[Mapping[str, tuple[ModuleType, tuple[int, ...]]]] = {
    "PIECE_BYTES": (entry, (1, 1, 16, 48)),
    "PAGE_NAMES": (objects, (1, 2, 3)),
    "PAGE_BYTES": (objects, (60, 200)),
    "_SKIPPED_NAMES": (objects, (1, 3)),
    "_PAST_BYTES": (objects, (1, 2000)),
    "_RUN": (index, (1, 2)),
    "WINDOW": (rounds, (1, 2, 3)),
    "REPLY_BYTES": (answers, (1, 40)),
    "CACHED_OBJECTS": (names, (1, 2)),
    "BATCH_NAMES": (names, (1, 2, 3)),
    "BATCH_BYTES": (names, (1, 100)),
    "OPEN_BATCHES": (client, (1, 2)),
    "TAKEOVER_BEATS": (replica, (0, 1)),
    "_REST_BEATS": (repair, (1,)),
}


def draw_sizes(random: Random) -> dict[str, int]:
    """Some of the limits, each with a small value. The others stay as in production."""
    share = random.choice((0.0, 0.3, 0.6))
    return {
        name: random.choice(small) for name, (_, small) in _SMALL.items() if random.random() < share
    }


def shrunken_limits(sizes: Mapping[str, int]) -> AbstractContextManager[None]:
    """Set the core's module constants, for the whole process, until the block ends."""
    return replaced((_SMALL[name][0], name, size) for name, size in sizes.items())


@contextmanager
def replaced(attributes: Iterable[tuple[object, str, object]]) -> Iterator[None]:
    """Give each (owner, name) a value until the block ends. The attribute must exist."""
    originals = []
    try:
        for owner, name, value in attributes:
            originals.append((owner, name, getattr(owner, name)))
            setattr(owner, name, value)
        yield
    finally:
        for owner, name, value in reversed(originals):
            setattr(owner, name, value)

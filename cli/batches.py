"""Cutting a long transfer into steps, each of which ends well within a call's timeout."""

from collections.abc import Callable, Iterable, Iterator
from typing import Final, TypeVar

T = TypeVar("T")

_BATCH_BYTES: Final = 1 << 18
_ITEM_BYTES: Final = 48  # a surcharge, so that a batch of tiny items has only a few thousand


def batches(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """At least one batch. Each ends with the item that fills it."""
    batch: list[T] = []
    filled = 0
    for item in items:
        if filled >= _BATCH_BYTES:
            yield batch
            batch, filled = [], 0
        batch.append(item)
        filled += size(item) + _ITEM_BYTES
    yield batch

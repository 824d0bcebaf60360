"""Exponential backoff, counted in ticks of a timer."""


def is_due(waited: int, first: int, longest: int) -> bool:
    """Whether to retry now: at `first` ticks, then at gaps doubling to `longest` (powers of 2)."""
    return waited >= first and (waited % longest == 0 or waited.bit_count() == 1)

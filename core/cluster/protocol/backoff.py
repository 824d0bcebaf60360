"""When to try again."""


def is_due(waited: int, first: int, longest: int) -> bool:
    """After `first` ticks, then at doubling intervals of up to `longest`. Both are powers of 2."""
    return waited >= first and (waited % longest == 0 or waited.bit_count() == 1)

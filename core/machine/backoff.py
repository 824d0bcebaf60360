"""Exponential backoff, counted in ticks of a timer."""

from hashlib import blake2b


def is_due(waited: int, first: int, longest: int) -> bool:
    """Whether to retry now: at `first` ticks, then at gaps doubling to `longest` (powers of 2)."""
    return waited >= first and (waited % longest == 0 or waited.bit_count() == 1)


def random_wait(seed: str, attempt: int, longest: int) -> int:
    """Less than 2 ** `attempt` ticks, and less than `longest`. `seed` includes the client's
    identity, which is random, so the wait is pure and yet differs from a rival's."""
    return int.from_bytes(blake2b(seed.encode()).digest()[:4]) % min(1 << min(attempt, 30), longest)

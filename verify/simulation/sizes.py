"""Pages, batches and caches, made so small that a run of a few calls overflows them."""

from random import Random
from typing import Final

from rla.core.cluster.protocol.sizes import Sizes

_SMALL: Final = {
    "piece_bytes": (1, 1, 16, 48),
    "page_names": (1, 2, 3),
    "page_bytes": (60, 200),
    "scanned_names": (1, 3),
    "history_bytes": (1, 2000),
    "index_run": (1, 2),
    "window": (1, 2, 3),
    "response_bytes": (1, 40),
    "cached_objects": (1, 2),
    "batch_names": (1, 2, 3),
    "batch_bytes": (1, 100),
    "open_batches": (1, 2),
    "takeover_beats": (0, 1),
    "rest_beats": (1,),
    "epoch_beats": (0, 2),
    "erased_names": (1,),
    "loaded_items": (1,),
}


def draw_sizes(random: Random) -> Sizes:
    """Some of the sizes get a small value. The others stay as in production."""
    share = random.choice((0.0, 0.3, 0.6))
    small = {k: random.choice(v) for k, v in _SMALL.items() if random.random() < share}
    if small.get("piece_bytes") in (1, 48):  # only an object of several pieces has a size
        small |= {"large_bytes": small["piece_bytes"], "bucket_bytes": 16}
    # Asking all replicas gives more interleavings, and the adversarial scenarios count on it.
    return Sizes(narrow_rounds=random.choice((0, 0, 2, 1000)), **small)

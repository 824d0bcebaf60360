"""Keeping Python's cycle collector from slowing a process that is ours alone.

Modules and a replica's immutable state make up nearly all of the heap, and walking them finds
nothing to free.
"""

import atexit
import gc


def collect_rarely() -> None:
    """Also leaves what is loaded so far out of every later collection."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 100)
    atexit.register(gc.freeze)  # or the interpreter walks everything several times as it ends

"""How large objects, pages, batches and caches are. No guarantee depends on them."""

from attrs import field

from rla.core.codec import limits
from rla.core.codec.limits import MIB
from rla.core.frozen import frozen


@frozen(kw_only=True, cache_hash=True)
class Sizes:
    """The defaults are production's. Tests pass tiny ones, so that a short run reaches the edges.
    A batch, a response or a page ends with the object that takes it past its size in bytes."""

    object_bytes: int = field(factory=lambda: limits.OBJECT_BYTES)
    batch_names: int = 256
    batch_bytes: int = 4 * MIB
    open_batches: int = 6  # calls that come while this many are open wait, and batch up
    narrow_rounds: int = 1000  # that ask only a quorum, before one asks all again
    window: int = 12  # requests outstanding at a replica before it is left out of new rounds
    cached_objects: int = 4096  # at a client, and up to as many again in the older generation
    response_bytes: int = 8 * MIB
    piece_bytes: int = 512  # changes are joined into the newest piece while it stays this small
    page_names: int = 400
    page_bytes: int = MIB // 2
    scanned_names: int = 4000  # looked at for one page, however few of them changed
    history_bytes: int = 2 * MIB  # of objects as they lately were, kept to help queries
    deleted_bytes: int = 2 * MIB  # of objects as they were when deleted, kept to rule changes out
    journal_keys: int = 1024  # of a CASMap's latest changes are listed, and up to as many again
    expiring_keys: int = 128  # that a replica's agent works on at once
    bidders: int = 8192  # registers whose last bidder a replica knows, and up to as many again
    index_run: int = 256
    takeover_beats: int = 3  # that a transfer may stall before the first replica takes it over
    epoch_beats: int = 10  # the least length of an epoch, which spares calls in flight
    erased_names: int = 1000  # in one step
    loaded_items: int = 4000  # of a large set or map, that a client decodes in one step
    large_bytes: int = 1 << 16  # a larger set or map is fetched from one replica, and not a quorum
    bucket_bytes: int = 512  # a sketch has a digest for each so many bytes, or up to twice as many
    rest_beats: int = 2  # between two sweeps of anti-entropy

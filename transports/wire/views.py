"""Views as MessagePack, on the wire and on disk.

Nearly every message carries the same view as the one before, so both directions are cached.
"""

from functools import lru_cache
from typing import Annotated, NamedTuple, TypeAlias

import msgspec

from rla.core import InvalidValue, Majorities, WeightedVotes
from rla.core.cluster import split_address
from rla.core.cluster.protocol.configuration import ClusterConfiguration, ClusterView, check_view
from rla.core.codec import limits
from rla.core.configuration import MOST_VOTES
from rla.core.view import View

Id: TypeAlias = Annotated[str, msgspec.Meta(pattern=r"\A[\w-]{1,64}\Z")]
_Grant: TypeAlias = tuple[Id, int, Annotated[int, msgspec.Meta(ge=1, le=MOST_VOTES)]]
_Configuration: TypeAlias = tuple[list[tuple[Id, str]], list[Id], list[_Grant]]


class _View(NamedTuple):
    cluster: Id
    committed: _Configuration
    pending: list[_Configuration]
    moves: tuple[tuple[Id, int, str], ...] = ()  # left out if there are none, as in format 1


_VIEW = msgspec.msgpack.Decoder(_View)

VIEW_BYTES = 4 * limits.MIB


def _plain(configuration: ClusterConfiguration) -> _Configuration:
    return (
        sorted(configuration.addresses),
        sorted(configuration.removed),
        sorted(configuration.voting.grants),
    )


@lru_cache(maxsize=32)
def pack_view(view: ClusterView) -> bytes:
    pending = sorted(map(_plain, view.pending))
    moves = [sorted(view.committed.moves)] if view.committed.moves else []
    return msgspec.msgpack.encode((view.committed.cluster, _plain(view.committed), pending, *moves))


def _configuration(cluster: str, plain: _Configuration) -> ClusterConfiguration:
    addresses, removed, grants = plain
    for _, address in addresses:
        split_address(address)
    replicas = Majorities(frozenset(id for id, _ in addresses), frozenset(removed))
    return ClusterConfiguration(
        cluster, WeightedVotes(replicas, frozenset(grants)), frozenset(addresses)
    )


@lru_cache(maxsize=32)
def unpack_view(data: bytes) -> ClusterView:
    """Raises ValueError or ProtocolError unless `data` is a view that a correct process has."""
    if len(data) > VIEW_BYTES:
        raise InvalidValue("the view is too large")
    cluster, first, others, moves = _VIEW.decode(data)
    for _, _, address in moves:
        split_address(address)
    pending = frozenset(_configuration(cluster, other) for other in others)
    return check_view(View(_configuration(cluster, first).with_moves(frozenset(moves)), pending))

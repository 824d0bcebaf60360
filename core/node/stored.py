"""A node's disk holds one piece of one object: the last envelope that the node made."""

from collections.abc import Iterable
from typing import Any, Final

from rla.core.configuration import C
from rla.core.errors import StorageError
from rla.core.knowledge import Knowledge, S, State
from rla.core.lattices.encoded import WireState
from rla.core.machine.effects import Store, Write
from rla.core.machine.names import INTERNAL
from rla.core.node.envelope import Envelope
from rla.core.node.packing import Packing, unpack_knowledge
from rla.core.node.peers import Directory

_NAME: Final = f"{INTERNAL}node"
_TYPE: Final = "the state of a node, not of a cluster's replica"
"""No object's type, so a cluster's replica refuses the folder, and quotes this."""


def store(version: int, envelope: Envelope) -> Store:
    names = envelope.sender, envelope.description
    piece = WireState((*names, envelope.states, envelope.addresses, envelope.identities))
    return Store(version, None, (Write(_NAME, _TYPE, 0, ((version, piece),), False),))


def recover(
    stored: Iterable[Store],
    name: str,
    packing: Packing[State[S, C]],
    known: Knowledge[S, C],
    directory: Directory,
) -> tuple[int, Knowledge[S, C], Directory]:
    """The last version stored, and `known` and `directory` with all that it holds."""
    version = 0
    piece: Any = None
    for each in stored:
        if each.view or any(write.name != _NAME for write in each.writes):
            raise StorageError("the data folder is that of a cluster's replica: give another")
        for write in each.writes:
            version, piece = write.pieces[0]
    if piece is None:
        return version, known, directory
    owner, description, states, addresses, identities = piece
    if owner != name:
        raise StorageError(f"the data folder is that of the node {owner!r}, not of {name!r}")
    if description != packing.description:
        raise StorageError(f"the data folder holds {description}, not {packing.description}")
    try:
        known = known.join(unpack_knowledge(packing, known.lattice, states))
    except Exception as error:  # the user's joins and codec may raise anything
        raise StorageError(f"the state in the data folder cannot be read: {error!r}") from error
    return version, known, directory.merge(addresses, [(n, id) for n, id in identities])

"""The one message that nodes exchange."""

from rla.core.frozen import frozen
from rla.core.lattices.encoded import WireState
from rla.core.machine.message import Message


@frozen
class Envelope(Message):
    """All that nodes say to each other: the paper's REQ or RESP, on a lattice of the user's."""

    round: tuple[int, int]
    is_response: bool
    sender: str
    description: str  # of the lattice and the configuration's class
    states: tuple[WireState, ...]  # the sender's knowledge: see packing.py
    addresses: tuple[tuple[str, str], ...]  # (name, address), of the replicas in that knowledge
    identities: tuple[tuple[str, str], ...]  # (name, identity): see peers.py

"""The pure core: lattices, configurations and the paper's `propose`. No I/O, clock or threads.

The state machines that a cluster runs, for those who write a transport, are in
`rla.core.cluster`. Every name not listed in a package's `__all__` is private.
"""

from rla.core.agreement import (
    Broadcast,
    Committed,
    Effect,
    Learn,
    Message,
    Process,
    Request,
    Response,
    Send,
    propose,
    receive,
    retransmit,
)
from rla.core.cluster.protocol.calls import Caller
from rla.core.cluster.protocol.configuration import Member
from rla.core.configuration import Configuration, Majorities, WeightedVotes, quorums
from rla.core.encoding.storable import Custom, Flag, Flat, MapOf, Max, Product, SetOf, Storable, Top
from rla.core.errors import (
    InvalidValue,
    LawViolation,
    LimitExceeded,
    MembershipError,
    ProtocolError,
    RlaError,
    StorageError,
    TypeMismatch,
    Unavailable,
    UnknownLattice,
)
from rla.core.knowledge import Knowledge, State
from rla.core.lattice import Lattice, leq
from rla.core.laws import check_configurations, check_lattice

__all__ = [
    "Broadcast",
    "Caller",
    "Committed",
    "Configuration",
    "Custom",
    "Effect",
    "Flag",
    "Flat",
    "InvalidValue",
    "Knowledge",
    "Lattice",
    "LawViolation",
    "Learn",
    "LimitExceeded",
    "Majorities",
    "MapOf",
    "Max",
    "Member",
    "MembershipError",
    "Message",
    "Process",
    "Product",
    "ProtocolError",
    "Request",
    "Response",
    "RlaError",
    "Send",
    "SetOf",
    "State",
    "Storable",
    "StorageError",
    "Top",
    "TypeMismatch",
    "Unavailable",
    "UnknownLattice",
    "WeightedVotes",
    "check_configurations",
    "check_lattice",
    "leq",
    "propose",
    "quorums",
    "receive",
    "retransmit",
]

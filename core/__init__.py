"""The pure core: lattices, configurations and the paper's `propose`. No I/O, clock or threads.

Those who write a transport find a cluster's state machines in `rla.core.cluster`, and the paper's
process with retransmission and storage in `rla.core.node`.

Every name not listed in a package's `__all__` is private.
"""

from typing import TYPE_CHECKING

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
from rla.core.codec.hints import StoredAs, ValueType
from rla.core.configuration import Configuration, Majorities, WeightedVotes, quorums
from rla.core.errors import (
    Conflict,
    InvalidValue,
    LawViolation,
    LeaseLost,
    LimitExceeded,
    MembershipError,
    ProtocolError,
    RlaError,
    StorageError,
    TimedOut,
    TypeMismatch,
    Unavailable,
    UnknownLattice,
)
from rla.core.exports import on_first_use
from rla.core.knowledge import Knowledge, State
from rla.core.lattice import Lattice, leq
from rla.core.lattices.storable import Custom, Flag, Flat, MapOf, Max, Product, SetOf, Storable, Top
from rla.core.laws import check_configurations, check_lattice
from rla.core.machine.calls import Caller
from rla.core.proposer import Proposer, StateCodec

if TYPE_CHECKING:
    from rla.core.cluster.protocol.configuration import Member
else:
    __getattr__, __dir__ = on_first_use(
        globals(), {"rla.core.cluster.protocol.configuration": ["Member"]}
    )

__all__ = [
    "Broadcast",
    "Caller",
    "Committed",
    "Configuration",
    "Conflict",
    "Custom",
    "Effect",
    "Flag",
    "Flat",
    "InvalidValue",
    "Knowledge",
    "Lattice",
    "LawViolation",
    "Learn",
    "LeaseLost",
    "LimitExceeded",
    "Majorities",
    "MapOf",
    "Max",
    "Member",
    "MembershipError",
    "Message",
    "Process",
    "Product",
    "Proposer",
    "ProtocolError",
    "Request",
    "Response",
    "RlaError",
    "Send",
    "SetOf",
    "State",
    "StateCodec",
    "Storable",
    "StorageError",
    "StoredAs",
    "TimedOut",
    "Top",
    "TypeMismatch",
    "Unavailable",
    "UnknownLattice",
    "ValueType",
    "WeightedVotes",
    "check_configurations",
    "check_lattice",
    "leq",
    "propose",
    "quorums",
    "receive",
    "retransmit",
]

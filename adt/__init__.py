"""Replicated objects: the paper's own, as typed handles, and the means to define yours.

A handle is a name, a type and a client. It holds no state and costs next to nothing to make, and
the same handle code runs on every transport. Every name not listed in `__all__` is private.
"""

from rla.adt.cas import CASRegister
from rla.adt.cas_map import CASMap, Entry
from rla.adt.commit_adopt import Adopt, Commit, CommitAdopt
from rla.adt.counter import Counter
from rla.adt.handles import AbortFlag, ConflictDetector, GrowSet, MaxRegister
from rla.adt.ladt import LADT, Operation, ProductADT, check_adt
from rla.adt.lock import Election, Held, Lock
from rla.adt.map import Changes, Map
from rla.adt.reconfigurable import Reconfigurable
from rla.adt.registers import Register, Snapshot
from rla.adt.replicated import Replicated
from rla.adt.safe_agreement import SafeAgreement
from rla.adt.standard import ConfigurationADT, ConflictADT, FlagADT, MaxADT, SetADT

__all__ = [
    "LADT",
    "AbortFlag",
    "Adopt",
    "CASMap",
    "CASRegister",
    "Changes",
    "Commit",
    "CommitAdopt",
    "ConfigurationADT",
    "ConflictADT",
    "ConflictDetector",
    "Counter",
    "Election",
    "Entry",
    "FlagADT",
    "GrowSet",
    "Held",
    "Lock",
    "Map",
    "MaxADT",
    "MaxRegister",
    "Operation",
    "ProductADT",
    "Reconfigurable",
    "Register",
    "Replicated",
    "SafeAgreement",
    "SetADT",
    "Snapshot",
    "check_adt",
]

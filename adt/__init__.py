"""Replicated objects: the paper's own, as typed handles, and the means to define yours.

A handle is a name, a type and a client. It holds no state and costs next to nothing to make, and
the same handle code runs on every transport. Every name not listed in `__all__` is private.
"""

from typing import TYPE_CHECKING

from rla.core.exports import on_first_use

if TYPE_CHECKING:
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
else:
    __getattr__, __dir__ = on_first_use(
        globals(),
        {
            "rla.adt.cas": ["CASRegister"],
            "rla.adt.cas_map": ["CASMap", "Entry"],
            "rla.adt.commit_adopt": ["Adopt", "Commit", "CommitAdopt"],
            "rla.adt.counter": ["Counter"],
            "rla.adt.handles": ["AbortFlag", "ConflictDetector", "GrowSet", "MaxRegister"],
            "rla.adt.ladt": ["LADT", "Operation", "ProductADT", "check_adt"],
            "rla.adt.lock": ["Election", "Held", "Lock"],
            "rla.adt.map": ["Changes", "Map"],
            "rla.adt.reconfigurable": ["Reconfigurable"],
            "rla.adt.registers": ["Register", "Snapshot"],
            "rla.adt.replicated": ["Replicated"],
            "rla.adt.safe_agreement": ["SafeAgreement"],
            "rla.adt.standard": ["ConfigurationADT", "ConflictADT", "FlagADT", "MaxADT", "SetADT"],
        },
    )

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

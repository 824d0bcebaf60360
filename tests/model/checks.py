"""What is checked: the scopes, and what becomes of each rule of rules.pml when it is dropped."""

from typing import NamedTuple


class Scope(NamedTuple):
    """A model at one size. With all its rules, it must have no violation, and reach its goals."""

    name: str
    model: str
    macros: str
    goals: tuple[str, ...]


class Drop(NamedTuple):
    """A search without some rules. It must end in `violation`, or be complete if that is None."""

    rules: str
    scope: Scope
    violation: str | None


_COMMITS = ("a configuration commits",)
_MOVES = (*_COMMITS, "two configurations commit in turn", "a write ends under a pending change")
_ERASES = ("a tombstone is erased", "a state is refused", "an outdated cache is kept")
_ERASES_LATER = (*_ERASES, *_COMMITS, "an epoch begins after a change")
_CHANGES = ("a change is accepted", "a look finds a change")
_RACES = (*_CHANGES, "a rival adopts an attempt")
_DELETES = ("an outcome is unknown", "a change is made again after a deletion")
_MOVES_ON = (*_COMMITS, "a change ends after a commit")
_KEY_GOES = ("a tombstone is erased during an accept", "a prepare finds the key erased")

_THREE = "REPLICAS=3 FOUNDERS=A+B+C"
_TWO_TO_ONE = "REPLICAS=2 FOUNDERS=A+B HEAVY=A REMOVE_1=A"
_READER = "WRITERS=1 READERS=2 CALLS_0=1 CALLS_1=1 BIDS_0=2"
_RIVALS = "WRITERS=3 READERS=3 CALLS_1=1 BIDS_0=2 BIDS_1=1"

ONE_TRANSFER = Scope(
    "one transfer", "transfer", "REPLICAS=4 FOUNDERS=A+B+C ADD_1=D REMOVE_2=A", _MOVES
)
TWO_TRANSFERS = Scope(
    "two transfers",
    "transfer",
    "REPLICAS=4 FOUNDERS=A ADD_1=B REMOVE_1=A ADD_2=C+D TRANSFERS=2",
    _MOVES,
)
FIXED = Scope(
    "fixed members",
    "erasure",
    f"{_THREE} REWRITE EXTRA_EPOCHS=2",
    (*_ERASES, "a deleted key is written again"),
)
GROW = Scope("grow", "erasure", "REPLICAS=2 FOUNDERS=A ADD_1=B", _ERASES_LATER)
SHRINK = Scope("shrink", "erasure", f"{_THREE} REMOVE_1=A", _ERASES_LATER)
REPLACE = Scope(
    "replace", "erasure", "REPLICAS=3 FOUNDERS=A+B HEAVY=A ADD_1=C REMOVE_1=B", _ERASES_LATER
)
RACE = Scope("race", "register", f"{_THREE} {_RIVALS} CALLS_0=1 STRAYS", _RACES)
DELETION = Scope(
    "deletion", "register", f"{_THREE} {_READER} BIDS_1=1 DELETION", (*_RACES, *_DELETES)
)
HANDOVER = Scope(
    "handover",
    "register",
    f"{_TWO_TO_ONE} {_READER} BIDS_1=0 DELETION",
    (*_CHANGES, *_DELETES, *_MOVES_ON),
)
KEY = Scope("key", "key", f"{_THREE} FIRST_EPOCH=4 CLIENTS=2", _KEY_GOES)
KEY_MOVES = Scope(
    "key, moved",
    "key",
    "REPLICAS=2 FOUNDERS=A ADD_1=B REMOVE_1=A FIRST_EPOCH=4 CLIENTS=2",
    (*_KEY_GOES, *_MOVES_ON),
)

SCOPES = (
    *(ONE_TRANSFER, TWO_TRANSFERS, FIXED, GROW, SHRINK, REPLACE),
    *(RACE, DELETION, HANDOVER, KEY, KEY_MOVES),
)

DROPS = (
    Drop("SAME_VIEW", ONE_TRANSFER, "is_lost"),
    Drop("OLD_QUORUM", TWO_TRANSFERS, "is_lost"),
    Drop("NEW_QUORUM", TWO_TRANSFERS, "is_lost"),
    Drop("MIDDLE_QUORUMS", TWO_TRANSFERS, "is_lost"),
    Drop("TRANSFER_READS", ONE_TRANSFER, "is_lost"),
    Drop("TRANSFER_WRITES", ONE_TRANSFER, "is_lost"),
    Drop("TRANSFER_RESTARTS", TWO_TRANSFERS, "is_lost"),
    Drop("ALL_PULLED", FIXED, "is_back"),
    Drop("NONE_PENDING", GROW, "is_back"),
    Drop("LEAST_EPOCH", FIXED, None),
    Drop("CLOSE_EPOCHS", FIXED, None),
    Drop("LEAST_EPOCH+CLOSE_EPOCHS", FIXED, "is_back"),
    Drop("FLOOR", FIXED, "is_back"),
    Drop("EPOCH_STAMPS", FIXED, "is_lost"),
    Drop("FOURTH_EPOCH", FIXED, "is_back"),
    Drop("FIFTH_EPOCH", FIXED, None),
    Drop("CACHE_HELD_BACK", FIXED, None),
    Drop("CACHE_VALIDATED", FIXED, "is_back"),
    Drop("FORGET_COMMITTED", SHRINK, "is_back"),
    Drop("FORGET_PENDING", REPLACE, "is_back"),
    Drop("EMPTY_PENDING", GROW, "is_back"),
    Drop("EMPTY_COMMITTED", REPLACE, "is_back"),
    Drop("PREPARE", RACE, None),
    Drop("ACCEPT", RACE, "is_forked"),
    Drop("LOOK_AGREED", RACE, "is_repeated"),
    Drop("LOOK_CLOSED", RACE, "is_repeated"),
    Drop("OWN_ID", RACE, "is_repeated"),
    Drop("DOUBT_ENDS", DELETION, "is_repeated"),
    Drop("LAST_QUORUMS", DELETION, "is_repeated"),
    Drop("FIRST_VIEW", HANDOVER, "is_repeated"),
    Drop("PROMISE_KEEPS", KEY, "is_forked"),
    Drop("OWN_EPOCH", KEY, "is_forked"),
    Drop("RETIRES", KEY, "is_reused"),
    Drop("VOID_RETIRES", KEY_MOVES, "is_reused"),
    Drop("RETIRED_MOVES", KEY_MOVES, "is_reused"),
)

# These take too long for every run.

_LONG_RACE = Scope("race, 3 calls", "register", f"{_THREE} {_RIVALS} CALLS_0=2 STRAYS", _RACES)
_RIVALS_DELETION = Scope(
    "deletion, rivals", "register", f"{_THREE} {_RIVALS} CALLS_0=1 DELETION", DELETION.goals
)

LARGE_SCOPES = (
    Scope("replace, rewrite", "erasure", f"{REPLACE.macros} REWRITE EXTRA_EPOCHS=1", _ERASES_LATER),
    _LONG_RACE,
    _RIVALS_DELETION,
    Scope(
        "handover, rivals",
        "register",
        f"{_TWO_TO_ONE} {_RIVALS} CALLS_0=1 DELETION",
        (*_RACES, *_DELETES, *_MOVES_ON),
    ),
    Scope(
        "handover, of 3",
        "register",
        f"{_THREE} REMOVE_1=A+B {_READER} BIDS_1=0 DELETION",
        HANDOVER.goals,
    ),
    Scope("key, all epochs", "key", f"{_THREE} FIRST_EPOCH=0 BEHIND=C CLIENTS=1", _KEY_GOES),
    Scope("key, replace", "key", f"{REPLACE.macros} FIRST_EPOCH=4 CLIENTS=1", KEY_MOVES.goals),
)

LARGE_DROPS = (
    *(
        Drop(rule, scope, None)
        for rule in ("LEAST_EPOCH", "CLOSE_EPOCHS", "FIFTH_EPOCH", "CACHE_HELD_BACK")
        for scope in (SHRINK, REPLACE)
    ),
    Drop("PREPARE", _LONG_RACE, None),
    Drop("PREPARE", _RIVALS_DELETION, None),
)

"""Record what callers saw, and check that it is what the objects promise. Private to rla.

    recorder = Recorder()
    await recorder.record("ann", "epoch", "MaxRegister", "write", 7, lambda: epoch.write(7))
    await recorder.record("bob", "epoch", "MaxRegister", "read", None, epoch.read)
    for objection in check(recorder.history()):
        print(objection)

With no objections, the history is correct. Each is a violation, or says that a search ran out
of budget and left an object undecided; `verdict` sums them up.

    kind              operation(argument) -> result                         checked in
    MaxRegister       write(v), read() -> v | None                          growth.py
    GrowSet           add(v), update(vs), read() -> vs                      growth.py
    AbortFlag         abort(), check() -> bool                              growth.py
    Counter           add(n), read() -> n                                   counter.py
    Register          write(v), clear(), read() -> v | None                 registers.py
    Snapshot          update((i, v)), snapshot() -> (v | None, ...)         registers.py
    Map               set((k, v)), delete(k), get(k) -> v | None,             maps.py
                      set_expiring((k, v, earliest[, latest])),
                      update(((k, v), ...)), read() -> ((k, v), ...)
    CASRegister       write(v), read() -> v | None, increment() -> n,         cas.py
                      compare_and_set((expected | None, new)) -> bool
    CASMap, one key   get() -> v | None, entry() -> (v, version) | None,    keys.py
                      set((v, if_version)) -> version | "conflict",
                      delete(if_version) -> bool | "conflict",
                      touch((life, if_version)) -> bool | "conflict",
                      update(v) -> the value before | None,
                      may_expire(life), has_expired(life)
    ConflictDetector  check(v) -> bool                                      agreement.py
    CommitAdopt       propose(v) -> ("commit" | "adopt", v)                 agreement.py
    SafeAgreement     propose(v) -> v | None                                agreement.py

Every object starts empty, so record a name from its first use. One call precedes another only if
it ends strictly before the other starts. A call with no end may take effect at any later time, or
never.

All but the last three kinds also have delete_name(), which empties the object. On the first four,
an update may be applied once more for each deletion that it overlaps, always within its own
interval and with a deletion in between (`deletion.py`).

An expiring entry may vanish from `earliest` on, or never if that is None, and no query that starts
after `latest` may see it. Both are times on the history's clock: see `Recorder.now` and
`Recorder.note_expiry`. An update of several keys takes effect at one instant, at which it may lose
a key to that key's current write if the two calls overlap.

Each key of a `CASMap` has a name of its own in the history. A *life* is the value of a write, or a
number for a touch that is no such value. Its ttl is told by two calls: `may_expire`, with no end,
from when the entry may go, and `has_expired` once it must have, unless a later life has begun.

Counters, snapshots, maps, keys, compare-and-set registers, registers that repeat a value and
objects that were deleted need the search in `search.py`; the rest take O(n log n) plus the size of
the results.
To check an object of your own, give `linearize` a sequential `Model`.

The workload decides how much a pass means. A stale read shows only if the state has moved, so keep
a max-register's values rising, add new elements, and write each value elsewhere only once.
Unknown adds of both signs soon excuse almost any reading of a counter, so move on to fresh names.
Draw its amounts from a handful, and keep to about eight callers at once on it, or the search may
end undecided.
"""

from rla.verify.history.call import HandleName
from rla.verify.history.checker import check
from rla.verify.history.recorder import Recorder

__all__ = ["HandleName", "Recorder", "check"]

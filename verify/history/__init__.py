"""Record what callers saw, and check that it is what the objects promise. Private to rla.

    recorder = Recorder()
    await recorder.record("ann", "epoch", "MaxRegister", "write", 7, lambda: epoch.write(7))
    await recorder.record("bob", "epoch", "MaxRegister", "read", None, epoch.read)
    for finding in check(recorder.history()):
        print(finding)

No findings means the history is correct. A finding is a violation, or says that a search ran out
of budget and left an object undecided; `verdict` sums them up.

    kind              operation(argument) -> result                         checked in
    MaxRegister       write(v), read() -> v | None                          growth.py
    GrowSet           add(v), update(vs), read() -> vs                      growth.py
    AbortFlag         abort(), check() -> bool                              growth.py
    Counter           add(n), read() -> n                                   counter.py
    Register          write(v), clear(), read() -> v | None                 registers.py
    Snapshot          update((i, v)), snapshot() -> (v | None, ...)         registers.py
    ConflictDetector  check(v) -> bool                                      agreement.py
    CommitAdopt       propose(v) -> ("commit" | "adopt", v)                 agreement.py
    SafeAgreement     propose(v) -> v | None                                agreement.py

Every object starts empty, so record a name from its first use. One call precedes another only if
it ends strictly before the other starts. A call with no end may take effect at any later time, or
never.

Counters, snapshots and registers that repeat a value need the search in `search.py`; the rest take
O(n log n) plus the size of the results. To check an object of your own, give `linearize` a
sequential `Model`.

The workload decides how much a pass means. A stale read shows only if the state has moved, so keep
a max-register's values rising, add new elements, and write each register or snapshot value once.
Unknown adds of both signs soon excuse almost any reading of a counter, so move on to fresh names.
Draw its amounts from a handful, and keep to about eight callers at once on it, or the search may
end undecided.
"""

from rla.verify.history.call import HandleName
from rla.verify.history.checker import check
from rla.verify.history.recorder import Recorder

__all__ = ["HandleName", "Recorder", "check"]

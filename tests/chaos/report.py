"""The outcome of a run, and how it is printed."""

import sys
import traceback
from collections import Counter
from dataclasses import dataclass

from rla.verify.history.objection import Objection, verdict
from tests.chaos.contending import ELECTION, LOCK
from tests.chaos.failure import Failure
from tests.chaos.faults import FAULTS
from tests.chaos.locking import ABANDONED, RECYCLED
from tests.chaos.reclaiming import SHORTEST_RUN
from tests.chaos.tally import Violation

_FINDINGS_SHOWN = 10
_VIOLATIONS_SHOWN = 3  # of each promise


@dataclass(frozen=True)
class Report:
    objections: tuple[Objection, ...]
    violations: tuple[Violation, ...]
    failures: tuple[Exception, ...]
    counts: Counter
    cores: float  # that all processes used, on average
    check_seconds: float

    @property
    def verdict(self):
        """Only "ok" is a pass."""
        judged = "violated" if self.violations else verdict(self.objections)
        return "failed" if self.failures and judged != "violated" else judged


def show(report):
    for objection in report.objections[:_FINDINGS_SHOWN]:
        print(objection)
    broken = Counter()
    for violation in report.violations:
        broken[violation.promise] += 1
        if broken[violation.promise] <= _VIOLATIONS_SHOWN:
            print(violation)
    for failure in report.failures:
        if isinstance(failure, Failure):
            print(failure)
        else:
            traceback.print_exception(failure, file=sys.stdout)
    rows = {
        **_work(report.counts),
        "processor": f"{report.cores:.2f} cores on average",
        "check": f"{report.check_seconds:.1f} s, {len(report.objections)} names did not pass",
        "violations": "; ".join(f"{promise}: {n}" for promise, n in broken.items()) or "none",
        "verdict": report.verdict,
    }
    for label, value in rows.items():
        print(f"{label:<20}{value}")


def _work(n):
    return {
        "calls": f"{n['calls']} on {n['names']} names",
        "unknown": f"{n['unknown']}, of which "
        f"{n['timed out']} timed out and {n['cancelled']} were cancelled at random",
        "cold clients": n["cold clients"],
        **{fault: n[fault] for fault in FAULTS},
        "replace": f"{n['replace']}, of which {n['replaced majorities']} kept only one member",
        "severed": f"{n['severed connections']} connections, by the partitions",
        "repeated": f"{n['repeated']} changes of members, after a refusal or a timeout",
        "deletions": f"{n['delete_name()']} of names, counting those under "
        f"{n['deleted prefixes']} prefixes, and {n['delete()']} of keys",
        "ttl": f"{n['set_expiring()']} entries had one; {n['expiries']} were read until they went",
        "locks": f"{n[LOCK]} grants under contention, and {n[RECYCLED]} of a lock that was "
        f"deleted {n['deleted locks']} times",
        "elections": f"{n[ELECTION]} terms under contention, and {n[ABANDONED]} that were "
        f"abandoned; {n['sightings']} sightings",
        "lost leases": n["lost leases"],
        "listings": f"{n['listings']} owed {n['listed names']} names; {n['listings in changes']} "
        f"met a change of members; {n['failed listings']} more timed out",
        "backups": f"{n['backups']} were restored, and owed {n['restored names']} names and "
        f"{n['restored tokens']} tokens; {n['backups in changes']} met a change of members; "
        f"{n['failed backups']} more timed out",
        "watches": f"{n['watched values']} values, {n['watches compared']} comparisons with a read",
        "erased": f"at least {n['erased tombstones']} tombstones in {n['epochs']} epochs under "
        f"load; the rest, with {n['erased names']} names, in {n['seconds to drain']} s"
        if n["erased names"]
        else f"not shown: that takes a run of {SHORTEST_RUN} s that reaches its end",
        "longest wait": f"{n['longest wait']:.1f} s between two answers to one client",
    }

"""What holders and observers of locks and elections saw, and the promises that it must keep.

Times are on the machine's monotonic clock, which all processes share.
"""

from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate, pairwise
from math import inf
from typing import NamedTuple

from tests.chaos.tally import Violation


class Holding(NamedTuple):
    """A lease that is lost stays lost. So a check that passes shows that the holder was sure all
    the way from `granted`, and `sure_until` is when the last such check began."""

    name: str
    holder: str  # unique to this holding. In an election, also the value that it published
    token: int
    asked: float
    granted: float
    sure_until: float | None = None
    lost: bool = False  # whether a check failed


class Sighting(NamedTuple):
    """What `leader()` or a watch gave, at some instant from `start` to `end`."""

    name: str
    observer: str
    leader: str | None
    start: float
    end: float


def check_leases(holdings, sightings):
    seen = _by_name(sightings)
    for name, held in _by_name(holdings).items():
        yield from _check_exclusion(held)
        yield from _check_tokens(held)
        yield from _check_leaders(held, seen[name])


def _by_name(records):
    groups = defaultdict(list)
    for record in records:
        groups[record.name].append(record)
    return groups


def _sure(holdings):
    sure = [holding for holding in holdings if holding.sure_until is not None]
    return sorted(sure, key=lambda holding: holding.granted)


def _check_exclusion(holdings):
    """If any two overlap, then so do two neighbours."""
    for first, second in pairwise(_sure(holdings)):
        if second.granted < first.sure_until:
            yield Violation("two holders were sure at once", f"{first} and {second}")


def _check_tokens(holdings):
    """A holder that was never sure may have been told of its lease long after it ended, so its
    token need only exceed those that were granted before it asked."""
    ordered = sorted(holdings, key=lambda holding: holding.granted)
    times = [holding.granted for holding in ordered]
    highest = list(accumulate(ordered, lambda a, b: a if a.token > b.token else b))
    given = {}
    for index, holding in enumerate(ordered):
        earlier = bisect_left(times, holding.asked) if holding.sure_until is None else index
        if earlier and highest[earlier - 1].token >= holding.token:
            yield Violation("a token did not rise", f"{highest[earlier - 1]}, then {holding}")
        elif holding.token in given:
            yield Violation("a token was given twice", f"{given[holding.token]} and {holding}")
        given[holding.token] = holding


def _check_leaders(terms, sightings):
    """Until a campaign returns it may lose a lease and win another, with the same value. So only a
    sighting that starts later than that can show the leader to be gone."""
    ordered = sorted(sightings, key=lambda sighting: sighting.start)
    starts = [sighting.start for sighting in ordered]
    last = {sighting.leader: sighting for sighting in ordered}
    for term in terms:
        gone = _first_without(term.holder, ordered, bisect_left(starts, term.granted))
        if gone and gone.end < (term.sure_until or -inf):
            yield Violation("a sure leader was seen to be gone", f"{term}, yet {gone}")
        elif gone and (back := last.get(term.holder)) and back.start > gone.end:
            yield Violation("a leader came back", f"{term}: {gone}, then {back}")


def _first_without(leader, sightings, index):
    """Of those from `index` on that show another leader or none, the one that ended first."""
    first = None
    while index < len(sightings) and not (first and sightings[index].start > first.end):
        sighting, index = sightings[index], index + 1
        if sighting.leader != leader and not (first and first.end < sighting.end):
            first = sighting
    return first

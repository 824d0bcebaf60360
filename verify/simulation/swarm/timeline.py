"""What is sure of a name, from when the calls on it began and ended.

Times are those of the history's clock. A call of unknown outcome never ends.
"""

from math import inf

from attrs import define, field

from rla.verify.simulation.subjects import Subject


@define(eq=False)
class Interval:
    start: float
    end: float = inf
    creates: bool = False  # whether it is an update after which the name surely holds an object

    def overlaps(self, start: float, end: float) -> bool:
        return self.start < end and start < self.end


@define
class Timeline:
    name: str
    subjects: list[Subject] = field(factory=list)  # one for each type that it is used with
    updates: list[Interval] = field(factory=list)
    deletions: list[Interval] = field(factory=list)
    needs_consensus: bool = False  # so that a read, or a lease's renewal, may create it

    def is_there(self, start: float, end: float) -> bool:
        """Whether the name surely held an object throughout."""
        return any(
            update.creates and update.end < start and not self.is_deleted(update.start, end)
            for update in self.updates
        )

    def is_absent(self, start: float, end: float) -> bool:
        """Whether the name surely held no object at any time."""
        deleted_at = max((each.start for each in self.deletions if each.end < start), default=-inf)
        is_written = any(update.overlaps(deleted_at, end) for update in self.updates)
        return not (is_written or self.needs_consensus)

    def is_deleted(self, start: float, end: float) -> bool:
        """Whether a deletion may have taken effect in that time."""
        return any(deletion.overlaps(start, end) for deletion in self.deletions)

    def is_still(self, start: float, end: float) -> bool:
        """Whether no call can have changed the object in that time."""
        return not any(each.overlaps(start, end) for each in (*self.updates, *self.deletions))

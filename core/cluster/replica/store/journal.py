"""The latest changes to the keys of one `CASMap`, so that what is new in a large map is found
without going through all of it."""

from bisect import bisect_right
from operator import itemgetter
from typing import NamedTuple


class Journal(NamedTuple):
    """It has every change after version `start`, as a version and a key's name, oldest first."""

    start: int
    old: tuple[tuple[int, str], ...] = ()
    young: tuple[tuple[int, str], ...] = ()

    def adding(self, version: int, name: str, most: int) -> "Journal":
        if len(self.young) < most:
            return Journal(self.start, self.old, (*self.young, (version, name)))
        return Journal(self.old[-1][0] if self.old else self.start, self.young, ((version, name),))

    def since(self, version: int) -> set[str] | None:
        """The keys that have changed after a version, or None if that is too long ago."""
        if version < self.start:
            return None
        parts = self.old, self.young
        newer = (part[bisect_right(part, version, key=itemgetter(0)) :] for part in parts)
        return {name for part in newer for _, name in part}

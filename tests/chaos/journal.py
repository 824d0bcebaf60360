"""A file in which all processes note their leases. What a process noted survives its death."""

import json

from tests.chaos.leases import Holding, Sighting

_KINDS = {kind.__name__: kind for kind in (Holding, Sighting)}


class Journal:
    def __init__(self, path):
        self.path = path
        path.touch()

    def note(self, record):
        """One write to the end of the file, so that the lines of processes do not mix."""
        with self.path.open("ab", buffering=0) as file:
            file.write(json.dumps([type(record).__name__, *record]).encode() + b"\n")

    def read(self, offset=0):
        """The whole lines from `offset` on, as holdings, sightings and the next offset. A holding
        is given as it was last noted."""
        holdings, sightings = {}, []
        with self.path.open("rb") as file:
            file.seek(offset)
            while (line := file.readline()).endswith(b"\n"):
                offset += len(line)
                kind, *fields = json.loads(line)
                match record := _KINDS[kind](*fields):
                    case Holding():
                        holdings[record.holder] = record
                    case Sighting():
                        sightings.append(record)
        return list(holdings.values()), sightings, offset

"""Decoding a response with a large set or map a slice at a time, so that no step takes long."""

from attrs import evolve, field, frozen

from rla.core.cluster.client.batcher import Batcher
from rla.core.cluster.protocol.effects import SetTimer
from rla.core.cluster.protocol.messages import BatchResponse, Outcome
from rla.core.encoding.lattices import EncodedCollection, EncodedState, Loaded, WireState, items_in

LOAD = SetTimer("load", 0.0)


@frozen
class Loading:
    """`state` is the join of the first `done` items of answer number `answer`."""

    address: str
    response: BatchResponse
    answer: int
    lattice: EncodedCollection
    items: list[object] = field(eq=False, repr=False)
    done: int = 0
    state: EncodedState = None

    @staticmethod
    def of(address: str, response: BatchResponse, batcher: Batcher, most: int) -> "Loading | None":
        """For the first answer that has more than `most` items yet to load, if there is one."""
        for at, answer in enumerate(response.answers):
            if answer.size > most and answer.outcome is Outcome.MERGED and answer.pieces:
                lattice = batcher.lattice_of(answer.name)
                if isinstance(lattice, EncodedCollection) and not _is_loaded(answer.pieces[0]):
                    items = items_in(answer.pieces)
                    if len(items) > most:
                        return Loading(address, response, at, lattice, items)
        return None

    def advance(self, most: int) -> "Loading | BatchResponse":
        more = self.lattice.load(self.items[self.done : self.done + most])
        state = self.lattice.join(self.state, more)
        if self.done + most < len(self.items):
            return evolve(self, done=self.done + most, state=state)
        answers = list(self.response.answers)
        answers[self.answer] = answers[self.answer]._replace(pieces=(WireState(Loaded(state)),))
        return evolve(self.response, answers=tuple(answers))


def _is_loaded(piece: object) -> bool:
    return type(piece) is Loaded

"""Decoding or sketching a large set or map a slice at a time, so that no step takes long."""

from attrs import field

from rla.core.cluster.client.batcher import Batcher
from rla.core.cluster.client.proposal import fetching
from rla.core.cluster.client.proposal.fetching import Fetching
from rla.core.cluster.client.requests import Purpose
from rla.core.cluster.client.rounds.open_rounds import Rounds
from rla.core.cluster.protocol.messages import BatchResponse, Outcome, Page
from rla.core.collections.persistent import BRANCHES, PersistentMap
from rla.core.frozen import evolve, frozen
from rla.core.lattices.encoded import EncodedCollection, EncodedState, Loaded, WireState, items_in
from rla.core.lattices.sketch import Sketch


@frozen
class Loading:
    """`state` is the join of the first `done` items of answer number `answer`.

    Each replica sends much the same state. To compare two of them in one step would take too long,
    so the loaded state is then made to share its parts with the client's, a branch at a time.
    """

    address: str
    response: BatchResponse
    answer: int
    lattice: EncodedCollection
    items: list[object] = field(eq=False, repr=False)
    done: int = 0
    state: EncodedState = None
    shared: int = 0  # branches

    @staticmethod
    def of(
        address: str, response: BatchResponse | Page, batcher: Batcher, most: int
    ) -> "Loading | None":
        """For the first answer that has more than `most` items yet to load, if there is one."""
        if isinstance(response, Page):
            return None
        for answer in response.answers:
            if answer.size <= most and len(answer.pieces) < 2:  # tombstones have no size
                continue
            if answer.outcome is Outcome.MERGED and answer.pieces:
                at = response.answers.index(answer)
                lattice = batcher.lattice_of(answer.name)
                if isinstance(lattice, EncodedCollection) and not _is_loaded(answer.pieces[0]):
                    items = items_in(answer.pieces)
                    if len(items) > most:
                        return Loading(address, response, at, lattice, items)
        return None

    def advance(
        self, most: int, batcher: Batcher, rounds: Rounds[Purpose]
    ) -> "Loading | BatchResponse":
        if self.done < len(self.items):
            more = self.lattice.load(self.items[self.done : self.done + most])
            return evolve(self, done=self.done + most, state=self.lattice.join(self.state, more))
        state, known = self.state, self._counterpart(batcher, rounds)
        if isinstance(state, PersistentMap) and isinstance(known, PersistentMap):
            end = min(BRANCHES, self.shared + 1 + BRANCHES * most // len(state))
            for branch in range(self.shared, end):
                state = state.sharing(known, branch)
            if end < BRANCHES:
                return evolve(self, state=state, shared=end)
        answers = list(self.response.answers)
        answers[self.answer] = answers[self.answer]._replace(pieces=(WireState(Loaded(state)),))
        return evolve(self.response, answers=tuple(answers))

    def _counterpart(self, batcher: Batcher, rounds: Rounds[Purpose]) -> EncodedState:
        """What this state will be compared with: an earlier one of its round, or the candidate."""
        name, round = self.response.answers[self.answer].name, rounds.expecting(self.response)
        for earlier in round.responses if round else ():
            for answer in earlier.answers if isinstance(earlier, BatchResponse) else ():
                if answer.name == name and answer.pieces and _is_loaded(answer.pieces[0]):
                    return self.lattice.load(answer.pieces[0])
        return batcher.candidate_of(name)


@frozen
class Sketching:
    """Of the guess that follows from answer number `answer`, in the response to a detour."""

    address: str
    response: BatchResponse
    answer: int
    sketch: Sketch

    @staticmethod
    def of(
        address: str, response: BatchResponse | Page, batcher: Batcher, rounds: Rounds[Purpose]
    ) -> "Sketching | None":
        """For the first such answer that has yet to be sketched, if there is one."""
        round = rounds.open.get(response.round)
        if not (round and len(round.wanted) == 1 and isinstance(response, BatchResponse)):
            return None
        for at, answer in enumerate(response.answers):
            proposal, is_due = batcher.running.get(answer.name), answer.outcome != Outcome.DEFERRED
            if proposal and type(proposal.fetch) is Fetching and is_due:
                guess = fetching.guess(proposal.type.lattice, proposal.progress.candidate, answer)
                return Sketching(address, response, at, proposal.fetch.sketch.toward(guess))
        return None

    def advance(
        self, most: int, batcher: Batcher, rounds: Rounds[Purpose]
    ) -> "Sketching | BatchResponse":
        if (sketch := self.sketch.advanced(most)).pending:
            return evolve(self, sketch=sketch)
        answers = list(self.response.answers)
        answers[self.answer] = fetching.with_sketch(answers[self.answer], sketch)
        return evolve(self.response, answers=tuple(answers))


def _is_loaded(piece: object) -> bool:
    return type(piece) is Loaded

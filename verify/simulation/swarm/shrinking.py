"""Cutting a failing script down to the episodes that it needs (Zeller's delta debugging)."""

from collections.abc import Iterator
from typing import Final

from attrs import evolve

from rla.verify.simulation.failure import Failure
from rla.verify.simulation.swarm.play import run_script
from rla.verify.simulation.swarm.script import Episode, Script

_MOST_RUNS: Final = 600


def shrink(script: Script, failure: Failure) -> tuple[Script, Failure]:
    """A smaller script that fails the same check, and how it fails."""
    runs, has_shrunk = 0, True
    while has_shrunk:
        has_shrunk, tried = False, 0
        while runs < _MOST_RUNS:
            # After a small cut it goes on from the same place among the new script's candidates.
            candidates = list(_smaller(script.episodes))
            if tried >= len(candidates):
                break
            smaller = evolve(script, episodes=candidates[tried])
            found, runs = run_script(smaller).failure, runs + 1
            if found and found.check == failure.check:
                is_bold = 2 * len(smaller.episodes) <= len(script.episodes)
                script, failure, has_shrunk = smaller, found, True
                tried = 0 if is_bold else tried
            else:
                tried += 1
    return script, failure


def _smaller(episodes: tuple[Episode, ...]) -> Iterator[tuple[Episode, ...]]:
    """The boldest cuts come first: to the scenes of one name, since most failures concern one. Then
    without a half, a quarter and so on down to one episode. Then with one episode halved."""
    for name in dict.fromkeys(episode.name for episode in episodes):
        if len(kept := tuple(each for each in episodes if each.name == name)) < len(episodes):
            yield kept
    length = len(episodes)
    while length > 1:
        length = (length + 1) // 2
        for start in reversed(range(0, len(episodes), length)):
            yield episodes[:start] + episodes[start + length :]
    for at, episode in enumerate(episodes):
        if episode.size > 1:
            yield (*episodes[:at], episode._replace(size=episode.size // 2), *episodes[at + 1 :])

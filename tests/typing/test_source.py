"""Slips in rla's own source that strict mypy must refuse."""

import re
from pathlib import Path

from mypy import api

ROOT = Path(__file__).parents[2]
SLIPS = """
from rla.core.cluster.client.proposal.phases import Proposal
from rla.core.cluster.protocol.messages import Ask, Record

def slips(proposal: Proposal) -> None:
    lattice, state = proposal.type.lattice, proposal.progress.candidate
    proposal.waiters[0].call.name
    proposal.waiters[0].call.no_such_field  # wrong
    lattice.difference(state, state)
    lattice.difference("nonsense", 3.14)  # wrong
    Ask("name", "type", 0, lattice.dump(state), None, None)
    Ask("name", "type", 0, state, None, None)  # wrong
    lattice.join(state, lattice.load_all(Record("name", "type", ()).pieces))
    lattice.join(state, Record("name", "type", ()).pieces[0])  # wrong
    proposal.phase.lower_bound  # wrong
"""


def test_calls_states_and_phases_are_typed(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", str(ROOT / ".dev"))
    output, _, _ = api.run(["--strict", "-c", SLIPS])
    refused = {int(line) for line in re.findall(r"^<string>:(\d+): error", output, re.M)}
    assert refused == {n for n, line in enumerate(SLIPS.split("\n"), 1) if line.endswith("wrong")}

"""The search against recorded etcd histories whose verdicts are known."""

from pathlib import Path

import pytest

from rla.verify.history.search import Model, Timed, linearize

HISTORIES = Path(__file__).resolve().parents[3].parent / "shared" / "histories"


class CasRegister(Model):
    def initial(self):
        return "nil"

    def step(self, state, action):
        match action:
            case ("read", value):
                return [state] if state == value else []
            case ("write", value):
                return [value]
            case ("cas", expected, value):
                return [value] if state == expected else []
            case ("refused", expected, _):
                return [state] if state != expected else []

    def is_query(self, action):
        return action[0] in ("read", "refused")


def parse(log):
    running, calls = {}, []
    for now, line in enumerate(log.splitlines()):
        process, event, operation, *values = (word.strip(":[]") for word in line.split()[3:])
        if event == "invoke":
            running[process, now] = (operation, *values)
            continue
        if event == "info":
            continue
        key = next(key for key in reversed(running) if key[0] == process)
        del running[key]
        if event == "ok":
            calls.append(Timed((operation, *values), key[1], now))
        elif operation == "cas":
            calls.append(Timed(("refused", *values), key[1], now))
    return calls + [Timed(action, start, None) for (_, start), action in running.items()]


@pytest.mark.skipif(not HISTORIES.is_dir(), reason="../shared/histories is absent")
def test_all_102_histories_get_their_known_verdict():
    rows = [line.split() for line in (HISTORIES / "verdicts.tsv").read_text().splitlines()[1:]]
    expected = {file: "ok" if answer == "true" else "violated" for file, answer in rows}
    assert len(expected) == 102
    assert {
        file: linearize(CasRegister(), parse((HISTORIES / file).read_text())).verdict
        for file in expected
    } == expected

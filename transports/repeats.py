"""Which log records are repeats, and the summaries that stand for them."""

from logging import LogRecord
from typing import Final

from attrs import define

BURST: Final = 5
"""How often a message is shown before its repeats are only counted."""

VARIANTS: Final = 20
"""How many messages from one template are told apart. All further ones count as one message."""


@define
class _Run:
    """The occurrences of one message, since the last period that had no repeat of it."""

    shown: int = 0
    hidden: int = 0  # in this period
    latest: LogRecord | None = None  # of those hidden


class Repeats:
    """False while it remembers nothing. The caller keeps the time, and ends each period."""

    def __init__(self) -> None:
        self._runs: dict[tuple[str, int, str], dict[str | None, _Run]] = {}

    def __bool__(self) -> bool:
        return bool(self._runs)

    def admit(self, template: str, record: LogRecord) -> bool:
        """Whether to show a record now. If not, it is counted for the period's summary."""
        runs = self._runs.setdefault((record.name, record.levelno, template), {})
        message = record.getMessage()
        run = runs.setdefault(message if message in runs or len(runs) < VARIANTS else None, _Run())
        if run.shown < BURST:
            run.shown += 1
            return True
        run.hidden, run.latest = run.hidden + 1, record
        return False

    def end_period(self) -> list[LogRecord]:
        """A summary of each message that was hidden. Those stay hidden, and the rest start anew."""
        summaries, old, self._runs = [], self._runs, {}
        for kind, runs in old.items():
            for message, run in runs.items():
                if record := run.latest:
                    if run.hidden > 1:
                        record.msg = f"{record.msg} (and {run.hidden - 1:,} more like it)"
                    summaries.append(record)
                    self._runs.setdefault(kind, {})[message] = _Run(shown=BURST)
        # Where two messages alternate, as "lost" and "regained" do, the last line must be true.
        return sorted(summaries, key=lambda record: record.created)

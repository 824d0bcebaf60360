"""Logging keeps nobody waiting, and repeats are summarised."""

import contextvars
import logging
import queue
import subprocess
import sys
import threading
from logging.handlers import QueueHandler

import pytest

from rla.adt import Register
from rla.transports import logs
from rla.transports.repeats import BURST, VARIANTS
from rla.transports.trio import connect
from tests.transports.loopback import PATIENCE, dial, site, until
from tests.transports.pipes import full_pipe

log = logs.logger("rla.test")


class Stuck(logging.Handler):
    def __init__(self):
        super().__init__()
        self.entered, self.freed, self.gave_up = threading.Event(), threading.Event(), False

    def emit(self, record):
        self.entered.set()
        self.gave_up = self.gave_up or not self.freed.wait(PATIENCE)


@pytest.fixture
def stuck(monkeypatch):
    handler = Stuck()
    monkeypatch.setattr(logging.getLogger("rla"), "handlers", [handler])
    yield handler
    handler.freed.set()


async def test_an_embedded_replica_serves_while_its_programs_handler_is_stuck(tmp_path, stuck):
    async with site(tmp_path, 1) as here, connect(here.members) as client:
        async with dial(here.members[0]) as stranger:
            await stranger.send(b"GET / HTTP/1.1\r\n\r\n")
            await until(stuck.entered.is_set)
        await Register(client, "r", str).write("x")
    assert not stuck.gave_up


def test_what_does_not_fit_in_the_backlog_is_counted(stuck, caplog, monkeypatch):
    monkeypatch.setattr(logs, "_writer", logs._Writer(backlog=2))
    log.warning("first")
    assert stuck.entered.wait(PATIENCE)
    for number in range(5):
        log.warning("line %d", number)
    stuck.freed.set()
    *lines, last = caplog.messages
    assert lines == ["first", "line 0", "line 1"] and last.startswith("dropped 3 log lines")


def test_the_programs_levels_filters_and_context_apply(caplog, monkeypatch):
    request = contextvars.ContextVar("request")
    filters = [lambda record: 1 / len(record.msg), lambda record: request.get() == "wanted"]
    monkeypatch.setattr(logging.getLogger("rla.test"), "filters", filters)
    request.set("wanted")
    log.info("too fine")
    log.warning("")  # makes a filter raise
    caplog.set_level(logging.INFO, "rla")
    log.info("has %s", items := [1])
    items.clear()
    (record,) = caplog.records
    assert (record.name, record.message, record.pathname) == ("rla.test", "has [1]", __file__)


def test_repeats_are_summarised_and_hide_no_other_message(caplog):
    for _ in range(1000):
        log.warning("refused %s", "a")
    log.warning("refused %s", "b")
    summary = f"refused a (and {999 - BURST} more like it)"
    assert caplog.messages == [*["refused a"] * BURST, "refused b", summary]


def test_a_message_that_always_differs_is_summarised_too(caplog):
    for number in range(1000):
        log.warning("refused %d", number)
    *shown, summary = caplog.messages
    assert len(shown) == VARIANTS + BURST
    assert summary == f"refused 999 (and {999 - len(shown)} more like it)"


def test_the_last_line_about_a_flapping_state_is_true(caplog):
    for text in ["lost", "regained"] * 20 + ["lost"]:
        log.warning(text)
    assert caplog.messages[-1].startswith("lost")


def test_a_summary_comes_by_itself(monkeypatch):
    lines = queue.Queue()
    monkeypatch.setattr(logs, "_writer", logs._Writer(period_seconds=0.05))
    monkeypatch.setattr(logging.getLogger("rla"), "handlers", [QueueHandler(lines)])
    with logs._writer._changed:  # so that all fall into one period
        for _ in range(BURST + 3):
            log.warning("again")
    *_, last = (lines.get(timeout=PATIENCE) for _ in range(BURST + 1))
    assert last.message == "again (and 2 more like it)"


PRELUDE = "import logging, os\nfrom rla.transports import logs\nlog = logs.logger('rla.test')\n"


@pytest.mark.parametrize("setup", ["", "logging.basicConfig()"])
def test_a_program_exits_although_nobody_reads_its_stderr(setup):
    script = f"{PRELUDE}{setup}\nlog.warning('x' * 10_000)"
    with full_pipe() as pipe:
        ended = subprocess.run([sys.executable, "-c", script], stderr=pipe, timeout=PATIENCE)
    assert ended.returncode == 0


def test_a_program_and_its_forked_child_each_log_their_last_words_once():
    script = PRELUDE + "log.warning('before')\nos.wait() if os.fork() else log.warning('child')"
    command = [sys.executable, "-Wignore", "-c", script]
    ended = subprocess.run(command, capture_output=True, timeout=PATIENCE)
    assert sorted(ended.stderr.split()) == [b"before", b"child"]

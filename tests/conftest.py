import os

import pytest
from hypothesis import settings

from rla.cli import garbage
from rla.transports import logs

for variable in [name for name in os.environ if name.startswith("RLA_")]:
    del os.environ[variable]  # `connect` and `serve` would fall back on the developer's own cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_finish():
    garbage.collect_rarely()  # or every full collection walks all the test modules


class Flushed:
    """pytest's `caplog`, which first waits for what rla's loggers have yet to hand over."""

    def __init__(self, caplog):
        self._caplog = caplog

    def __getattr__(self, name):
        logs.flush(30)
        return getattr(self._caplog, name)


@pytest.fixture
def caplog(caplog):
    return Flushed(caplog)


@pytest.fixture(autouse=True)
def _no_test_repeats_the_log_of_another():
    yield
    logs.flush(30)

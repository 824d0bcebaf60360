import os

import pytest
from hypothesis import settings

from rla.transports import logs

for variable in ("RLA_CLUSTER", "RLA_TLS_CA", "RLA_TLS_CERT", "RLA_TLS_KEY"):
    os.environ.pop(variable, None)  # `connect` would fall back on the developer's own cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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

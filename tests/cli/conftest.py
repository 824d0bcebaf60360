import os

import pytest

from tests.cli.harness import Rla, Threaded


@pytest.fixture
def rla(capsys, monkeypatch):
    """The command, run in this process, with none of the developer's own settings."""
    for name in [name for name in os.environ if name.startswith("RLA_")]:
        monkeypatch.delenv(name)
    return Rla(capsys)


@pytest.fixture
def threaded(tmp_path):
    with Threaded(tmp_path) as replicas:
        yield replicas


@pytest.fixture(scope="session")
def _shared_cluster(tmp_path_factory):
    with Threaded(tmp_path_factory.mktemp("cluster")) as replicas:
        yield replicas.cluster(3)


@pytest.fixture
def shared(rla, _shared_cluster, monkeypatch):
    """The addresses of a cluster that many tests use, each under names of its own."""
    monkeypatch.setenv("RLA_CLUSTER", ",".join(_shared_cluster))
    return _shared_cluster


@pytest.fixture
def name(request):
    return request.node.nodeid

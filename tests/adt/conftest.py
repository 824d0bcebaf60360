import pytest

from rla.core.cluster.protocol.sizes import Sizes
from rla.transports.memory.cluster import OpenCluster


@pytest.fixture
def cluster():
    """With short epochs, so that tombstones are soon erased."""
    return OpenCluster(sizes=Sizes(epoch_beats=2))

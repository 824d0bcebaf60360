"""What each release stored opens, whole, in this one."""

import shutil
from pathlib import Path

import pytest

from rla.cli import main
from rla.core import Member
from rla.core.cluster.admin import catalogue
from rla.transports import Storage
from rla.transports.memory import Cluster
from rla.transports.storage.backup import BACKUP_VERSION, reading
from rla.transports.storage.tables import DATA_VERSION
from tests.compatibility import contents, contents_2

FORMATS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.fixture(params=FORMATS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


def format_of(folder):
    return int(folder.name.removeprefix("format-"))


def check_backup(path):
    cluster = Cluster(lattices=[contents.LCM])
    client = cluster.client()
    with reading(path) as backup:
        for record in backup:
            cluster.run(catalogue.load(client, record))
    cluster.run(contents.check(cluster, client, format_of(path.parent)))


def test_the_current_formats_have_fixtures():
    assert FORMATS[-1].name == f"format-{max(DATA_VERSION, BACKUP_VERSION)}"


def test_a_data_folder_serves_all_its_objects_and_can_be_replaced(stored):
    cluster = Cluster(0, lattices=[contents.LCM])
    with Storage(stored / "data") as storage:
        cluster._start(contents.ADDRESS, storage.id, list(storage.load()), (contents.LCM,))
    client = cluster.client()
    assert cluster.run(client.members()) == (Member(storage.id, contents.ADDRESS, 2),)
    cluster.run(client.reconfigure(add=[cluster.start_replica()], remove=[contents.ADDRESS]))
    cluster.crash(contents.ADDRESS)
    cluster.run(contents.check(cluster, client, format_of(stored)))


def test_a_backup_restores_all_its_objects(stored):
    check_backup(stored / "backup")


def test_a_data_folder_can_be_backed_up(stored):
    assert main(["backup", str(stored / "new"), "--data", str(stored / "data")]) == 0
    check_backup(stored / "new")


@pytest.mark.parametrize("stored", FORMATS[1:], indirect=True, ids=lambda path: path.name)
async def test_a_node_goes_on_from_its_folder(stored):
    assert await contents_2.propose_at_node(stored / "node", {3}) == {1, 2, 3}

"""What each release stored opens, whole, in this one."""

import shutil
from pathlib import Path

import pytest

from rla.adt.restoring import restore_object
from rla.cli import main
from rla.core import Member
from rla.core.cluster.admin import catalogue
from rla.core.cluster.protocol.keys import is_key_type
from rla.core.cluster.protocol.object_type import TOKEN_BLOCKS
from rla.transports import Storage
from rla.transports.memory import Cluster
from rla.transports.storage.backup import BACKUP_VERSION, reading
from rla.transports.storage.tables import DATA_VERSION
from tests.compatibility import contents, contents_2
from tests.transports.folders import pragma

FORMATS = sorted(Path(__file__).parent.glob("format-*"))  # of which some are only of backups
FOLDERS = [path for path in FORMATS if (path / "data").exists()]
RELEASE_OF_BACKUP = {1: 1, 2: 2, 3: 2, 4: 3}


@pytest.fixture(params=FOLDERS, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


def format_of(folder):
    return int(folder.name.removeprefix("format-"))


def check_backup(path, release):
    cluster = Cluster(lattices=[contents.LCM])
    client = cluster.client()
    with reading(path) as backup:
        for record in backup:  # a restore would free the locks, whose holders are checked too
            load = restore_object if is_key_type(record.type) else catalogue.load
            cluster.run(load(client, record))
    cluster.run(contents.check(cluster, client, release))


def test_the_current_formats_have_fixtures():
    assert (format_of(FOLDERS[-1]), format_of(FORMATS[-1])) == (DATA_VERSION, BACKUP_VERSION)


def test_a_data_folder_serves_all_its_objects_and_can_be_replaced(stored):
    cluster = Cluster(0, lattices=[contents.LCM])
    with Storage(stored / "data") as storage:
        cluster._start(contents.ADDRESS, storage.id, list(storage.load()), (contents.LCM,))
    client = cluster.client()
    assert cluster.run(client.members()) == (Member(storage.id, contents.ADDRESS, 2),)
    cluster.run(client.reconfigure(add=[cluster.start_replica()], remove=[contents.ADDRESS]))
    cluster.crash(contents.ADDRESS)
    cluster.run(contents.check(cluster, client, format_of(stored)))


def test_a_folder_that_was_opened_has_the_present_format(stored):
    """So an earlier release refuses it, rather than meet rows that it cannot read."""
    Storage(stored / "data").close()
    assert pragma(stored / "data", "user_version") == DATA_VERSION


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_a_backup_restores_all_its_objects(folder):
    check_backup(folder / "backup", RELEASE_OF_BACKUP[format_of(folder)])
    with reading(folder / "backup") as backup:
        assert (TOKEN_BLOCKS in [record.name for record in backup]) == (format_of(folder) >= 3)


def test_a_data_folder_can_be_backed_up(stored):
    assert main(["backup", str(stored / "new"), "--data", str(stored / "data")]) == 0
    check_backup(stored / "new", format_of(stored))


@pytest.mark.parametrize("stored", FOLDERS[1:], indirect=True, ids=lambda path: path.name)
async def test_a_node_goes_on_from_its_folder(stored):
    assert await contents_2.propose_at_node(stored / "node", {3}) == {1, 2, 3}

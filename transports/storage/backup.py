"""A backup: all of a cluster's objects in one file.

    "rla backup\\n", then the format version in 2 bytes
    since format 2: a length in 1 byte, then the id of the cluster, if a quorum of it was read
    for each object: a length in 4 bytes, then MessagePack: [name, type, pieces]
    a length of zero, which marks the end, then the SHA-256 of all that came before

Numbers are big-endian. There are no members in it, so it can be loaded into any cluster. A deleted
name is left out. A map keeps the tombstones of its keys, for when several backups are joined.
Since format 3, the counter of locks' token blocks is among the objects, but is not counted as one.
Since format 4, so are the keys of each `CASMap`, and the greatest retired version of a key.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO, Final

import msgspec

from rla.core import RlaError, StorageError
from rla.core.cluster.admin.catalogue import checked, is_backed_up, is_visible
from rla.core.cluster.protocol.messages import Record
from rla.core.cluster.protocol.object_type import STOCK
from rla.core.lattices.encoded import WireState
from rla.transports.storage.files import publish
from rla.transports.storage.stopped import read_stopped

BACKUP_VERSION: Final = 4

_MAGIC: Final = b"rla backup\n"
_END: Final = bytes(4)
_RECORD = msgspec.msgpack.Decoder(Record)


@contextmanager
def _explained(failure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"{failure}: {error.strerror or error}") from error


@contextmanager
def writing(path: Path, cluster: str = "") -> Iterator[Callable[[Iterable[Record]], None]]:
    """Gives a function that appends objects. Only if the block succeeds does `path` change.

    `cluster` is the id of the cluster, if the objects are all that it has.
    """
    failure, checksum, objects = f"cannot write the backup {path}", hashlib.sha256(), 0

    def write(data: bytes) -> None:
        checksum.update(data)
        file.write(data)

    def append(records: Iterable[Record]) -> None:
        nonlocal objects
        for record in records:
            objects += is_visible(record.name, record.type)
            body = msgspec.msgpack.encode((record.name, record.type, _pieces(record)))
            with _explained(failure):
                write(len(body).to_bytes(4) + body)

    with _explained(failure):
        target = Path(os.path.realpath(path))  # a link stays a link
        if target.exists() and not _is_replaceable(target):
            raise StorageError(f"{path} exists and is not a backup: choose another name")
        # A name of its own, so that two backups to one path cannot write into each other.
        descriptor, partial = tempfile.mkstemp(".partial", f"{target.name}.", target.parent)
    file = os.fdopen(descriptor, "wb")
    try:
        write(_MAGIC + BACKUP_VERSION.to_bytes(2))
        write(len(cluster.encode()).to_bytes(1) + cluster.encode())
        yield append
        # Only within one cluster do fewer objects mean that some were deleted. Otherwise this may
        # be a nightly job that has found an empty cluster after a disaster.
        earlier, its_cluster = _summary(target)
        if objects < earlier and not (cluster and cluster == its_cluster):
            raise StorageError(
                f"{path} holds {earlier} objects, and this backup only {objects}, and they are not "
                "known to be of one cluster. Choose another name, or delete that file first"
            )
        with _explained(failure):
            write(_END)
            file.write(checksum.digest())
            publish(file, Path(partial), target)
    finally:
        Path(partial).unlink(missing_ok=True)
        with _explained(failure):
            file.close()


def _pieces(record: Record) -> tuple[WireState, ...]:
    """A map is saved without the values that were overwritten or deleted."""
    lattice = STOCK.type(record.type).lattice
    if not lattice.deletes_keys:
        return record.pieces
    return (lattice.dump(lattice.load_all(record.pieces)),)


def _is_replaceable(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) in (_MAGIC, b"")


def _summary(path: Path) -> tuple[int, str]:
    """The number of objects and the cluster of an earlier backup, if there is a valid one."""
    try:
        with reading(path) as earlier:
            return earlier.objects, earlier.cluster
    except StorageError:
        return 0, ""


class Backup:
    """A backup file that was found whole and valid. `objects` is how many it holds."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file = path, file
        self.objects, self.cluster = 0, ""
        for record in self:
            try:
                checked(record)
            except RlaError as error:
                raise self._damaged(f"the object {record.name[:80]!r}: {error}") from error
            self.objects += is_visible(record.name, record.type)

    def __iter__(self) -> Iterator[Record]:
        file, checksum = self._file, hashlib.sha256()

        def read(size: int) -> bytes:
            if size > length - file.tell():  # checked first, as a damaged size may be gigabytes
                raise self._damaged("it is cut short")
            data = file.read(size)
            checksum.update(data)
            return data

        with _explained(f"cannot read the backup {self._path}"):
            length = file.seek(0, os.SEEK_END)
            file.seek(0)
            if length < len(_MAGIC) or read(len(_MAGIC)) != _MAGIC:
                raise StorageError(f"{self._path} is not an rla backup")
            if (version := int.from_bytes(read(2))) not in range(1, BACKUP_VERSION + 1):
                raise StorageError(
                    f"the backup {self._path} has format {version}, and this release reads formats "
                    f"1 to {BACKUP_VERSION}: upgrade rla"
                )
            if version > 1:
                self.cluster = read(int.from_bytes(read(1))).decode(errors="replace")
            while (size := read(len(_END))) != _END:
                try:
                    record = _RECORD.decode(read(int.from_bytes(size)))
                except (msgspec.MsgspecError, ValueError, TypeError, RecursionError) as error:
                    raise self._damaged(f"an object cannot be read: {error}") from error
                yield record
            expected = checksum.digest()
            if read(len(expected)) != expected:
                raise self._damaged("it fails its checksum")
            if file.tell() != length:
                raise self._damaged("something follows its end")

    def _damaged(self, cause: str) -> StorageError:
        return StorageError(f"the backup {self._path} is damaged ({cause}): use another copy")


@contextmanager
def reading(path: Path) -> Iterator[Backup]:
    """Checks the whole file first. It stays open, so a newer backup cannot slip into its place."""
    with _explained(f"cannot read the backup {path}"):
        file = path.open("rb")
    with file:
        yield Backup(path, file)


def stored_in(folder: Path, scratch: Path) -> Generator[Record, None, None]:
    """The objects in a stopped replica's data folder. See `read_stopped` for `scratch`."""
    with closing(read_stopped(folder, scratch)) as stores:
        if next(stores).view is None:
            raise StorageError(f"the replica in {folder} is blank: it has nothing to back up")
        for store in stores:
            for write in store.writes:
                if is_backed_up(write.name, write.type):
                    yield Record(write.name, write.type, tuple(wire for _, wire in write.pieces))

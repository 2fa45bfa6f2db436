"""Keeps a bucket's records on this host's disk: a whole split at once, or each record when it is first read."""

import contextlib
import shutil
from collections.abc import Sequence
from pathlib import Path

from etils import epath

from jaxslots.errors import JaxslotsError, first_line
from jaxslots.io import files

SPARE_BYTES = 5 << 30  # With less than this free on the disk, no more records are kept.

_RECORDS_IN_A_FOLDER = 1000


def copied(shards: Sequence[epath.Path], folder: Path) -> Sequence[bytes]:
    """The records of some shards in a bucket, read from copies in a local `folder`."""
    from array_record.python.array_record_data_source import ArrayRecordDataSource

    for shard in shards:
        if not (folder / shard.name).exists():
            files.write_bytes(folder / shard.name, shard.read_bytes())
    return ArrayRecordDataSource([folder / shard.name for shard in shards])


class CachedRecords(Sequence):
    """The records of a data set in a bucket. Each is kept in a local `folder` once it has been read."""

    def __init__(self, records: Sequence[bytes], origin: files.PathLike, folder: Path) -> None:
        self._records, self._origin, self._folder = records, origin, folder

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> bytes:  # type: ignore[override]
        index = range(len(self))[index]
        file = self._folder / str(index // _RECORDS_IN_A_FOLDER) / str(index)
        with contextlib.suppress(OSError):
            return file.read_bytes()
        try:
            record = self._records[index]
        except (RuntimeError, IndexError) as error:  # A shard that cannot be opened seems to have no records.
            raise JaxslotsError(
                f"{self._origin}: cannot read record {index} ({first_line(error)})"
            ) from error
        with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
            self._folder.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(self._folder).free > SPARE_BYTES:
                files.write_bytes(file, record)
        return record

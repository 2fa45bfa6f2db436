"""The lock on a results folder, and the locked scratch folders that hold results until they are complete."""

import contextlib
import errno
import hashlib
import platform
import shutil
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxslots.cli import records

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_threads = threading.Lock()  # They would otherwise poll the lock file.


@contextlib.contextmanager
def locked(results: Path) -> Iterator[None]:
    """Keeps other threads and processes from changing a results folder. It waits, and ends with its holder."""
    (results / records.FOLDER).mkdir(parents=True, exist_ok=True)
    with _threads, _holding(results / records.FOLDER / "lock"):
        yield


@contextlib.contextmanager
def scratch_folder(results: Path) -> Iterator[Path]:
    """An empty, hidden folder inside `results`, which is removed afterwards, with any that a killed run left."""
    # Some shared file systems keep each machine's locks to itself, so only its own folders can be judged.
    machine = hashlib.sha256(platform.node().encode()).hexdigest()[:8]
    folder = results / records.FOLDER / "staging" / f"{machine}-{uuid.uuid4().hex[:12]}"
    with contextlib.ExitStack() as held:
        with locked(results):
            for other in folder.parent.glob(f"{machine}-*"):
                if _is_abandoned(other):
                    shutil.rmtree(other, ignore_errors=True)
            (folder / "files").mkdir(parents=True)
            held.callback(shutil.rmtree, folder, ignore_errors=True)
            held.enter_context(_holding(folder / "lock"))
        yield folder / "files"


@contextlib.contextmanager
def _holding(file: Path) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(filelock.FileLock(file))
        except (NotImplementedError, OSError) as error:
            # Some network drives have no locks. The shards of one list still keep apart there.
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
        yield


def _is_abandoned(folder: Path) -> bool:
    try:
        with filelock.FileLock(folder / "lock").acquire(blocking=False):
            return True
    except (OSError, NotImplementedError):  # Timeout is an OSError.
        return False

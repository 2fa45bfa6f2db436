"""Keeps a second run out of a work directory that is in use."""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator

import filelock
from etils import epath

from jaxslots import files
from jaxslots.errors import JaxslotsError

LEASE_SECONDS = 10.0


@contextlib.contextmanager
def claim(folder: epath.Path) -> Iterator[None]:
    """Holds the folder until the block ends or the process dies."""
    busy = JaxslotsError(f"{folder} is in use by another run; stop that one or choose another work directory")
    if files.is_remote(folder):
        with _lease(folder / ".lease", busy):
            yield
        return
    try:
        held = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise busy from None
    with held:
        yield


@contextlib.contextmanager
def _lease(file: epath.Path, busy: JaxslotsError) -> Iterator[None]:
    """Buckets have no locks. A live run keeps rewriting a file, and a dead one has stopped."""

    def content() -> bytes | None:
        return file.read_bytes() if file.exists() else None

    if (seen := content()) is not None:
        time.sleep(2.5 * LEASE_SECONDS)
        if content() not in (seen, None):
            raise busy
    done = threading.Event()

    def renew() -> None:
        while not done.wait(LEASE_SECONDS):
            with contextlib.suppress(OSError):  # The next beat tries again.
                file.write_text(uuid.uuid4().hex)

    file.write_text(uuid.uuid4().hex)
    heart = threading.Thread(target=renew, daemon=True)
    heart.start()
    try:
        yield
    finally:
        done.set()
        heart.join()
        file.unlink(missing_ok=True)

"""A lock between processes that ends with its holder, on a disk or in a bucket."""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator

import filelock
from etils import epath

from jaxslots.io import files

LEASE_SECONDS = 10.0


def lapse_seconds() -> float:
    """A lease that has not been renewed for so long belongs to a process that has died."""
    return 2.5 * LEASE_SECONDS


class Lock:
    """A lock on `file`. Buckets have no locks, so there the holder keeps rewriting the file, as a lease."""

    def __init__(self, file: epath.Path) -> None:
        self._file = file
        self._seen: bytes | None = None
        self._seen_at = 0.0

    @contextlib.contextmanager
    def attempt(self) -> Iterator[bool]:
        """Whether the lock is held for the block. It never waits.

        A dead process's lease is taken by an attempt that comes `lapse_seconds` after the first to see it.
        """
        with contextlib.ExitStack() as held:
            yield self._take_lease(held) if files.is_remote(self._file) else self._take_lock(held)

    def _take_lock(self, held: contextlib.ExitStack) -> bool:
        try:
            held.enter_context(filelock.FileLock(self._file).acquire(blocking=False))
        except filelock.Timeout:
            return False
        return True

    def _take_lease(self, held: contextlib.ExitStack) -> bool:
        if (content := files.read_if_exists(self._file)) is not None:
            if content != self._seen:
                self._seen, self._seen_at = content, time.monotonic()
            if time.monotonic() - self._seen_at < lapse_seconds():
                return False
        if self._renew() != files.read_if_exists(self._file):  # Another process took it at the same moment.
            return False
        done = threading.Event()
        renewer = threading.Thread(target=self._keep_renewing, args=(done,), daemon=True)
        renewer.start()
        held.callback(self._give_up)
        held.callback(renewer.join)
        held.callback(done.set)
        return True

    def _renew(self) -> bytes:
        content = uuid.uuid4().hex.encode()
        files.write_bytes(self._file, content)
        return content

    def _keep_renewing(self, done: threading.Event) -> None:
        while not done.wait(LEASE_SECONDS):
            # A bucket's client raises many types. The next turn tries again.
            with contextlib.suppress(Exception):
                self._renew()

    def _give_up(self) -> None:
        with contextlib.suppress(Exception):  # It will lapse, and the holder's own error matters more.
            self._file.unlink()

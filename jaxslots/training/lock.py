"""Keeps a second run out of a work directory that is in use."""

import contextlib
import time
from collections.abc import Iterator

from etils import epath

from jaxslots.errors import JaxslotsError
from jaxslots.io import files, locks


@contextlib.contextmanager
def claim(folder: epath.Path) -> Iterator[None]:
    """Holds the folder until the block ends or the process dies."""
    remote = files.is_remote(folder)
    lock = locks.Lock(folder / (".lease" if remote else ".lock"))
    for wait in (0, locks.lapse_seconds()) if remote else (0,):
        time.sleep(wait)
        with lock.attempt() as held:
            if held:
                yield
                return
    raise JaxslotsError(f"{folder} is in use by another run; stop that one or choose another work directory")

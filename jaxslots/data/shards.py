"""Builds shards one at a time, so that a build can be interrupted, and shared by any number of processes.

A shard is done once its receipt is in the folder `progress`. The build is done once its index is written.
"""

import contextlib
import json
import random
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from etils import epath

from jaxslots.io import files, locks, progress

Receipt = dict[str, Any]
Writer = Callable[[Path], Receipt]  # Writes a shard to a local file, and describes it.

_SECONDS_BETWEEN_LOOKS = {"disk": 0.2, "bucket": 2.0}


class Build:
    """Writes the shards that a data set still lacks, and then its index. Several processes may share it."""

    def __init__(self, index: epath.Path, writers: Mapping[str, Writer]) -> None:
        """`writers` are by the names of their files, which go beside `index`."""
        self._index, self._writers = index, writers
        self._progress, self._remote = index.parent / "progress", files.is_remote(index)
        self._locks = {name: locks.Lock(self._progress / f"{name}.lock") for name in writers}

    def run(self, write_index: Callable[[dict[str, Receipt]], None]) -> None:
        """Returns when the build is done. Several processes may call `write_index`, with equal receipts."""
        try:
            pending = self._pending()
            for _ in progress.bar(self._complete(pending), f"{len(pending)} shard(s)", len(pending)):
                pass
            if not self._index.exists():
                write_index({name: json.loads(self._receipt(name).read_bytes()) for name in self._writers})
        except (OSError, RuntimeError):
            if not self._index.exists():  # Or else another process has finished, and removed `progress`.
                raise
        with contextlib.suppress(Exception):  # Others may be removing it too, and what is left does no harm.
            self._progress.rmtree()

    def _receipt(self, name: str) -> epath.Path:
        return self._progress / f"{name}.json"

    def _pending(self) -> list[str]:
        try:
            found = {file.name for file in self._progress.iterdir()}
        except FileNotFoundError:
            found = set()
        pending = [name for name in self._writers if self._receipt(name).name not in found]
        if self._remote:  # Two processes that ask for one lease at once may both get it, and repeat the work.
            random.shuffle(pending)
        return pending

    def _complete(self, pending: list[str]) -> Iterator[str]:
        """Yields each shard once it is done, by this process or by another."""
        while pending:
            taken = []
            for name in pending:
                if self._attempt(name):
                    yield name
                else:
                    taken.append(name)
            if pending := taken:  # Others are at work on these, unless they have died.
                time.sleep(_SECONDS_BETWEEN_LOOKS["bucket" if self._remote else "disk"])

    def _is_done(self, name: str) -> bool:
        return self._receipt(name).exists() or self._index.exists()  # The receipts go after the index comes.

    def _attempt(self, name: str) -> bool:
        """Whether the shard is now done."""
        if self._is_done(name):
            return True
        with self._locks[name].attempt() as held:
            if held and not self._is_done(name):
                with self._scratch() as scratch:
                    receipt = self._writers[name](scratch)
                    files.move(scratch, self._index.parent / name)
                files.write_json(self._receipt(name), receipt)
            return held

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Path]:
        file = Path(tempfile.gettempdir() if self._remote else self._progress, f"{uuid.uuid4().hex}.tmp")
        try:
            yield file
        finally:
            file.unlink(missing_ok=True)

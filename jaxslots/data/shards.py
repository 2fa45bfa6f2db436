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


def build(
    index: epath.Path, writers: Mapping[str, Writer], write_index: Callable[[list[Receipt]], None]
) -> None:
    """Writes the shards that are missing beside `index`, each under its writer's name, and then the index.

    Several processes may call `write_index`, with equal receipts.
    """
    folder, remote = index.parent / "progress", files.is_remote(index)

    def is_done(name: str) -> bool:
        return (folder / f"{name}.json").exists() or index.exists()  # The receipts go after the index comes.

    def write(name: str) -> None:
        scratch = Path(tempfile.gettempdir() if remote else folder, f"{uuid.uuid4().hex}.tmp")
        try:
            receipt = writers[name](scratch)
            files.move(scratch, index.parent / name)
        finally:
            scratch.unlink(missing_ok=True)
        files.write_json(folder / f"{name}.json", receipt)

    def finished(pending: dict[str, locks.Lock]) -> Iterator[str]:
        """Yields each shard once it is done, by this process or by another."""
        while pending:
            for name, lock in list(pending.items()):
                if not is_done(name):
                    with lock.attempt() as held:
                        if not held:
                            continue
                        if not is_done(name):
                            write(name)
                del pending[name]
                yield name
            if pending:  # Others are at work on these, unless they have died.
                time.sleep(_SECONDS_BETWEEN_LOOKS["bucket" if remote else "disk"])

    # Two processes that ask for one lease in a bucket at once may both get it, and repeat the work.
    names = random.sample(list(writers), len(writers)) if remote else writers
    shards = finished({name: locks.Lock(folder / f"{name}.lock") for name in names})
    try:
        for _ in progress.bar(shards, f"{len(names)} shard(s)", len(names)):
            pass
        if not index.exists():
            write_index([json.loads((folder / f"{name}.json").read_bytes()) for name in writers])
    except (OSError, RuntimeError):
        if not index.exists():  # Or else another process has finished, and removed `progress`.
            raise
    with contextlib.suppress(Exception):  # Others may be removing it too, and what is left does no harm.
        folder.rmtree()

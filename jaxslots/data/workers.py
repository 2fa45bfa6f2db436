"""Makes batches in Grain's worker processes. Each worker makes whole batches, and they take turns."""

import contextlib
import functools
import importlib.machinery
import io
import itertools
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from multiprocessing import resource_tracker
from pathlib import Path

from jaxslots.data.pipeline import Batch
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError, describe, first_line

BatchMaker = Callable[[int], Batch]

_SHARED_MEMORY = Path("/dev/shm")
_BATCHES_A_WORKER = 4  # Being handed over, in its queue, and two on the trainer's side.
_BATCHES_IN_USE = 4
_MOST_CHOSEN, _CORES_FOR_THE_TRAINER = 16, 2
_ADVICE = "data.workers=0 does without workers"


def choose_count(batch_bytes: int) -> int:
    """As many as the cores and the shared memory allow. One alone would be no faster than threads."""
    count = min(usable_cores() - _CORES_FOR_THE_TRAINER, _MOST_CHOSEN, _room(batch_bytes))
    return count if count > 1 and os.name == "posix" else 0


def _room(batch_bytes: int) -> int:
    """How many workers' batches fit. Writing past the end of shared memory would kill a worker."""
    if not _SHARED_MEMORY.is_dir():
        return sys.maxsize
    batches = shutil.disk_usage(_SHARED_MEMORY).free // max(batch_bytes, 1)
    return (batches - _BATCHES_IN_USE) // _BATCHES_A_WORKER


def batches(
    open_maker: Callable[[], BatchMaker], steps: range, count: int, batch_bytes: int
) -> Generator[Batch, None, None]:
    """The batches of `steps`, in order. Each worker calls `open_maker` once. Close it when done."""
    import cloudpickle
    import grain

    if os.name != "posix":
        raise JaxslotsError(f"input workers need Linux or macOS; {_ADVICE}")
    if not (count := min(count, len(steps))):
        return
    if count > _room(batch_bytes):
        needed = (count * _BATCHES_A_WORKER + _BATCHES_IN_USE) * batch_bytes
        raise JaxslotsError(
            f"{count} input workers need {needed / 1e6:,.0f} MB free in {_SHARED_MEMORY}; "
            "lower data.workers, or give the container a larger --shm-size"
        )
    try:
        job = _Job(cloudpickle.dumps(open_maker))
    except Exception as error:  # A user's task may refer to anything.
        raise JaxslotsError(
            f"the task cannot be sent to an input worker ({first_line(error)}); "
            f"open files and make locks inside its methods. {_ADVICE}"
        ) from error

    _start_tracker()
    source = grain.MapDataset.range(steps.start, steps.stop).map(job)
    in_turn = source.to_iter_dataset(grain.ReadOptions(num_threads=0, prefetch_buffer_size=0))
    options = grain.MultiprocessingOptions(num_workers=count, per_worker_buffer_size=1)
    with contextlib.closing(iter(in_turn.mp_prefetch(options, worker_init_fn=_start_worker))) as iterator:
        try:
            with _without_main_script():
                with _signals_blocked():
                    iterator.start_prefetch()
                first = list(itertools.islice(iterator, count))  # By now all have started.
            while first:
                yield first.pop(0)
            yield from iterator
        except RuntimeError as error:
            cause = first_line(error).partition(". ")[0]
            raise JaxslotsError(
                f"an input worker died ({cause}); if memory ran out, lower data.workers"
            ) from error


class _Job:
    """Runs in a worker. It is unpacked late, so that a failure to do so is reported like any other."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @functools.cached_property
    def _make(self) -> BatchMaker:
        import cloudpickle

        with contextlib.redirect_stderr(io.StringIO()):  # The trainer has given the same warnings.
            return cloudpickle.loads(self._packed)()

    def __call__(self, step: int) -> Batch:
        try:
            return self._make(step)
        except (JaxslotsError, OSError) as error:
            raise JaxslotsError(describe(error)) from None
        except Exception as error:
            raise JaxslotsError(
                f"an input worker failed: {type(error).__name__}: {first_line(error)}; "
                "data.workers=0 shows the traceback"
            ) from None


def _start_worker(index: int, count: int) -> None:
    os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    if jax := sys.modules.get("jax"):  # Grain has imported it, and it has read the variable.
        jax.config.update("jax_platforms", "cpu")
    os.dup2(2, 1)  # Standard output is for the trainer's results.
    threading.Thread(target=_exit_with_trainer, daemon=True).start()


def _exit_with_trainer() -> None:
    trainer = multiprocessing.parent_process()
    assert trainer is not None
    trainer.join()
    os._exit(1)


@contextlib.contextmanager
def _signals_blocked() -> Iterator[None]:
    """Workers inherit this. Ctrl-C and Slurm signal them too, but the trainer needs batches until it has saved."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def _without_main_script() -> Iterator[None]:
    """`multiprocessing` would run the user's script again in each worker, unless the module has this name."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _start_tracker() -> None:
    """Python's resource tracker frees the shared memory of a killed trainer, which needs no warning. It has to start
    before the signals are blocked, because starting it unblocks them."""
    sys.warnoptions.append("ignore:resource_tracker")  # It is -W for each Python that this one starts.
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()

"""A work directory: where its files are, and whether a run may go on in it."""

import contextlib
import time
from collections.abc import Collection, Iterator

from ml_collections import ConfigDict

from jaxslots.data.path_keys import PATH_KEYS
from jaxslots.errors import JaxslotsError
from jaxslots.io import files, locks
from jaxslots.training import checkpoints, config_files, stored
from jaxslots.training.config import flatten, override

# What may change on resume: the run's length, and what leaves its arithmetic alone. Where the data lies
# is free because its fingerprint is compared instead.
_FREE_KEYS = (
    *("steps", "log_every", "eval_every", "checkpoint_every", "keep_checkpoints", "keep_best"),
    *("eval", "probe", "init_from", "chosen", "deterministic"),
    *("microbatches", "remat", "parameter_shards", "pretrain.microbatches", "pretrain.remat"),
    *(f"data.{key}" for key in (*PATH_KEYS, "download", "threads", "workers", "resident_mb", "transcriber")),
)


class Workdir:
    """The paths inside a work directory, and the checks of its stored config. It may be in a bucket."""

    def __init__(self, path: files.PathLike) -> None:
        self.path = files.resolve(path)
        self.config_file = self.path / "config.json"
        self.checkpoints = self.path / "checkpoints"
        self.best = self.path / "best"
        self.first_stage = self.path / "pretrain"

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Makes the folder if need be, and keeps other runs out until the block ends or the process dies."""
        if self.path.exists() and not self.path.is_dir():
            raise JaxslotsError(f"{self.path} is a file, not a work directory")
        if self.config_file.exists():
            self.read()
        elif others := [name for name in ("checkpoints", "metrics.jsonl") if (self.path / name).exists()]:
            raise JaxslotsError(
                f"{self.path} has {others[0]} but no config.json; choose another work directory"
            )
        self.path.mkdir(parents=True, exist_ok=True)
        remote = files.is_remote(self.path)
        lock = locks.Lock(self.path / (".lease" if remote else ".lock"))
        for wait in (0, locks.lapse_seconds()) if remote else (0,):
            time.sleep(wait)
            with lock.attempt() as held:
                if held:
                    yield
                    return
        raise JaxslotsError(
            f"{self.path} is in use by another run; stop that one or choose another work directory"
        )

    def read(self) -> stored.StoredConfig:
        """The stored config and data fingerprint."""
        if not self.config_file.exists():
            raise JaxslotsError(f"{self.path} is not a work directory: it has no config.json")
        return stored.parse(self.config_file.read_bytes(), self.config_file)

    def has_started(self) -> bool:
        """Whether there is a run here that has saved, in either of its stages."""
        folders = (self.checkpoints, Workdir(self.first_stage).checkpoints)
        return self.config_file.exists() and any(map(checkpoints.latest_step, folders))

    def stored_config(self, defaults: ConfigDict) -> ConfigDict | None:
        """The config of the run that is here, if it is of the task that has these `defaults`."""
        settings = self.read().settings
        return override(defaults, settings) if settings["task"] == defaults.task else None

    def resumed(self, config: ConfigDict, defaults: ConfigDict, unchosen: Collection[str]) -> ConfigDict:
        """The config of the run that is here, with the settings of `config` that the user chooses, or once chose."""
        if (old := self.stored_config(defaults)) is None:
            return config
        kept = {*unchosen} - {"chosen", *old.chosen}
        # One mark shows that this shipped config started the run. It may have gained the others since.
        marks = config_files.marks(config)
        if any(old[key] == config[key] for key in marks):
            kept |= marks
        if config.dtype == "auto":
            kept.add("dtype")
        if not (old.preset and config.preset):
            kept.add("preset")
        return override(config, {key: value for key, value in flatten(old).items() if key in kept})

    def conflicts(self, config: ConfigDict, defaults: ConfigDict) -> list[str]:
        """A phrase for each setting that differs from the stored run's, and may not change on resume."""
        old, new = self.stored_config(defaults), flatten(config)
        return [
            f"{key} was {value!r} and is now {new[key]!r}"
            for key, value in flatten({"task": self.read().settings["task"]} if old is None else old).items()
            if value != new[key] and key not in _FREE_KEYS and key.partition(".")[0] not in _FREE_KEYS
        ]

    def check_config(self, config: ConfigDict, defaults: ConfigDict) -> None:
        """Raises if the run that is here cannot go on under `config`."""
        if not self.has_started():
            return
        if conflicts := self.conflicts(config, defaults):
            more = f", and {len(conflicts) - 3} more" if len(conflicts) > 3 else ""
            raise JaxslotsError(
                f"{self.path} holds a run with a conflicting config: {'; '.join(conflicts[:3])}{more}. "
                "Repeat its settings to resume, or choose another work directory"
            )
        if (step := checkpoints.latest_step(self.checkpoints) or 0) > config.steps:
            raise JaxslotsError(f"{self.path} is already at step {step}, past steps={config.steps}")

    def record(self, config: ConfigDict, data_fingerprint: str) -> None:
        """Writes `config.json`. Raises if the run that is here was trained on other data."""
        if self.has_started() and not self._was_trained_on(data_fingerprint):
            raise JaxslotsError(
                f"{self.path} was trained on other data; restore it, or choose another work directory "
                f"and start from this run's weights with --config.init_from={self.path}"
            )
        files.write_bytes(self.config_file, stored.dump(config, data_fingerprint).encode())

    def _was_trained_on(self, fingerprint: str) -> bool:
        known = self.read().data_fingerprint
        return fingerprint.startswith(known[:-1]) if known.endswith("*") else fingerprint == known

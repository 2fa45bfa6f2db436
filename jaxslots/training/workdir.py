"""A work directory: where its files are, and whether a run may go on in it."""

from ml_collections import ConfigDict

from jaxslots import files
from jaxslots.errors import JaxslotsError
from jaxslots.training import checkpoints, stored
from jaxslots.training.config import flatten, override

# What may change on resume: the run's length, and what leaves its arithmetic alone. Where the data lies
# is free because its fingerprint is compared instead.
_FREE_KEYS = (
    *(
        "steps",
        "log_every",
        "eval_every",
        "checkpoint_every",
        "keep_checkpoints",
        "eval.",
        "probe.",
        "init_from",
    ),
    *("microbatches", "remat", "parameter_shards"),
    *(
        "data.dir",
        "data.path",
        "data.midi_paths",
        "data.note_paths",
        "data.avoid_path",
        "data.canonical",
        "data.extra_paths",
        "data.bank",
        "data.soundfonts",
        "data.download",
        "data.threads",
        "data.workers",
        "data.transcriber",
    ),
)


class Workdir:
    def __init__(self, path: files.PathLike) -> None:
        self.path = files.resolve(path)
        self.config_file = self.path / "config.json"
        self.checkpoints = self.path / "checkpoints"

    def create(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise JaxslotsError(f"{self.path} is a file, not a work directory")
        if self.config_file.exists():
            self.read()
        elif others := [name for name in ("checkpoints", "metrics.jsonl") if (self.path / name).exists()]:
            raise JaxslotsError(
                f"{self.path} has {others[0]} but no config.json; choose another work directory"
            )
        self.path.mkdir(parents=True, exist_ok=True)

    def read(self) -> stored.Stored:
        if not self.config_file.exists():
            raise JaxslotsError(f"{self.path} is not a work directory: it has no config.json")
        return stored.parse(self.config_file.read_bytes(), self.config_file)

    def check_config(self, config: ConfigDict, defaults: ConfigDict) -> None:
        """Raises if the run that is here cannot go on under `config`."""
        if (step := checkpoints.latest_step(self.checkpoints)) is None:
            return
        settings, new = self.read().settings, flatten(config)
        old = (
            flatten(override(defaults, settings))
            if settings["task"] == config.task
            else {"task": settings["task"]}
        )
        conflicts = [
            f"{key} was {value!r} and is now {new[key]!r}"
            for key, value in old.items()
            if value != new[key] and not key.startswith(_FREE_KEYS)
        ]
        if conflicts:
            more = f", and {len(conflicts) - 3} more" if len(conflicts) > 3 else ""
            raise JaxslotsError(
                f"{self.path} holds a run with a conflicting config: {'; '.join(conflicts[:3])}{more}. "
                "Repeat its settings to resume, or choose another work directory"
            )
        if step > config.steps:
            raise JaxslotsError(f"{self.path} is already at step {step}, past steps={config.steps}")

    def record(self, config: ConfigDict, data_fingerprint: str) -> None:
        resumed = checkpoints.latest_step(self.checkpoints) is not None
        if resumed and self.read().data_fingerprint != data_fingerprint:
            raise JaxslotsError(
                f"{self.path} was trained on other data; restore it, or choose another work directory"
            )
        files.write_bytes(self.config_file, stored.dump(config, data_fingerprint).encode())

"""Keeps the weights with the best validation score in a folder that loads as a work directory does."""

import math
from collections.abc import Mapping

from jax.experimental import multihost_utils
from ml_collections import ConfigDict

from jaxslots.errors import unknown, warn_once
from jaxslots.inference.model import Variables
from jaxslots.io import files
from jaxslots.training import checkpoints, hosts, stored
from jaxslots.training.workdir import Workdir

_NO_STEP = -1


class Best:
    """Every host makes the same calls. `latest` are the run's own checkpoints."""

    def __init__(
        self, workdir: Workdir, config: ConfigDict, fingerprint: str, latest: checkpoints.Checkpoints
    ) -> None:
        self._folder, self._config = Workdir(workdir.best), stored.dump(config, fingerprint).encode()
        # Scores of another kind, or of other examples, cannot be compared.
        self._measure = {"keep_best": config.keep_best, "examples": config.eval.examples_in_training}
        self._direction, _, self._name = config.keep_best.partition(":")
        self._step, self._value = _NO_STEP, math.nan
        self._latest = latest
        if not hosts.on_every_host(self._read):
            warn_once(f"{workdir.best} was not made by this run, so the best checkpoint is not kept")
            self._name = ""
        elif self._step != _NO_STEP and latest.step:
            self._write_config()
        elif self._step != _NO_STEP:  # Of a run that never saved, and has started again.
            hosts.on_leader(self._folder.path.rmtree)
            self._step, self._value = _NO_STEP, math.nan

    def _read(self) -> bool:
        """Returns whether the folder is ours to write."""
        path = self._folder.path
        if not path.is_dir():
            return not path.exists()
        step = checkpoints.latest_step(self._folder.checkpoints)
        if step is None:
            names = {file.name for file in path.iterdir() if not files.is_scratch(file.name)}
            return names <= {self._folder.config_file.name, self._folder.checkpoints.name}
        if (score := checkpoints.read_score(self._folder.checkpoints, step)) is None:
            return False
        self._step = step
        if self._measure.items() <= score.items():
            self._value = score["value"]
        return True

    def offer(self, step: int, variables: Variables, scores: Mapping[str, float]) -> None:
        """Saves these weights if their validation `scores` are the best so far, by `config.keep_best`."""
        if not self._name or not scores:
            return
        if self._name not in scores:
            warn_once(f"keep_best keeps nothing: {unknown('validation score', self._name, scores)}")
            return
        value = float(scores[self._name])
        no_better = value >= self._value if self._direction == "min" else value <= self._value
        # A resumed run repeats the steps since its checkpoint, and those were offered before.
        repeated = step <= self._step
        # The hosts' scores may differ in their last digit, and all must save or none.
        if not multihost_utils.broadcast_one_to_all(math.isfinite(value) and not no_better and not repeated):
            return
        # Orbax's managers share their barriers between hosts, and would deadlock if two saved at once.
        self._latest.wait()
        if self._step == _NO_STEP:
            self._write_config()
        with checkpoints.Checkpoints(self._folder.checkpoints, keep=1) as kept:
            kept.save(step, {"variables": variables}, {**self._measure, "value": value})
        self._step, self._value = step, value

    def _write_config(self) -> None:
        hosts.on_leader(lambda: files.write_bytes(self._folder.config_file, self._config))

"""The trainings behind the rows of a paper's tables. Rows that train alike share one, in any of the tables."""

from collections.abc import Mapping
from typing import Any

from etils import epath
from ml_collections import ConfigDict

from jaxslots import api, models
from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.io import files
from jaxslots.models.table_row import Row
from jaxslots.training import loop, mesh
from jaxslots.training.config import flatten
from jaxslots.training.evaluator import prepare_data
from jaxslots.training.workdir import Workdir

Scores = dict[str, dict[str, float]]  # By split.


class TableRuns:
    """Trains and scores rows of `tables` at one size, in work directories under `root`."""

    def __init__(
        self,
        tables: Mapping[str, Mapping[str, Row]],
        root: files.PathLike,
        size: str,
        overrides: Mapping[str, Any],
    ) -> None:
        self._tables, self._size, self._overrides = tables, size, overrides
        self._root = files.resolve(root) / size
        self._prepared: dict[tuple[str, str], tuple[ConfigDict, str]] = {}  # With the data's fingerprint.

    def folder(self, table: str) -> epath.Path:
        return self._root / f"table-{table}"

    def prepare(self, table: str, names: list[str]) -> None:
        """Call first, so that a row that cannot run fails before any has trained for days."""
        rows = [(table, name) for name in names]
        rows += [place for name in names if (place := self._recognizer(self._tables[table][name]))]
        tasks = {
            (table, name): models.make_task(self._config(self._tables[table][name])) for table, name in rows
        }
        for place, task in tasks.items():
            first = self._tables[place[0]][place[1]].first
            for config in (task.config, *([self._config(first)] if first else [])):
                mesh.check_batch(
                    mesh.make_mesh(config.parameter_shards), config.batch_size, config.microbatches
                )
        self._prepared |= {place: (task.config, prepare_data(task)) for place, task in tasks.items()}

    def scores(self, table: str, name: str, seed: int) -> tuple[Scores, bool]:
        """Trains the row if need be. Also returns whether it was tested on what the paper's was."""
        row = self._tables[table][name]
        model, changes = api.load(self._train(table, name, seed)), _scoring(self._prepared[table, name][0])
        if "probe.steps" in changes and not _needs_probe(row):
            changes["probe.steps"] = 0
        if place := self._recognizer(row):
            changes["eval.recognizer"] = self._train(*place, seed)
        changes = {key: value for key, value in changes.items() if value != model.config[key]}
        splits = dict.fromkeys(split for split, _ in row.reported)
        scores = {split: api.evaluate(model, split, changes) for split in splits}
        return scores, all(model.config[key] == value for key, value in row.test_set.items())

    def _recognizer(self, row: Row) -> tuple[str, str] | None:
        return None if self._overrides.get("eval.recognizer") else row.recognizer

    def _config(self, row: Row) -> ConfigDict:
        config = api.get_config(f"{row.config}:{self._size}", {**row.settings(self._size), **self._overrides})
        if (
            "data.name" in row.overrides
            and "path" not in catalogue.builder_of(row.overrides["data.name"]).settings
        ):
            config.data.path = ""  # It was given for the table's other rows.
        if not config.eval.get("denoise", True):
            raise JaxslotsError("this table needs the denoiser, and eval.denoise is false")
        if _needs_probe(row) and config.get("probe", {}).get("steps") == 0:
            raise JaxslotsError("this table needs the probe, and probe.steps is 0")
        if test_set := {key: value for key, value in row.test_set.items() if key not in self._overrides}:
            try:
                config = models.make_task(api.get_config(config, test_set)).config
            except JaxslotsError as error:
                models.make_task(config)  # Raises if the fault lies elsewhere.
                warn_once(f"the paper's figure is left out, since its test set is missing: {error}")
        return config

    def _train(self, table: str, name: str, seed: int) -> epath.Path:
        row, (config, fingerprint) = self._tables[table][name], self._prepared[table, name]
        changes: dict[str, Any] = {"seed": seed}
        if row.first:  # It takes half of its steps, and one such run serves every row.
            changes["init_from"] = self._root / "pretrained" / f"seed-{seed}"
            first = api.get_config(self._config(row.first), {"seed": seed})
            first.steps = max(first.steps // 2, 1)
            api.run_training(first, changes["init_from"], chosen=self._overrides)
            if self._size != "paper" or "steps" in self._overrides:  # Then all rows are of one length.
                changes["steps"] = -(-config.steps // 2)
        config = api.get_config(config, changes)
        config.chosen = tuple(flatten(config))  # A row takes no setting from the run that it starts from.
        workdir = Workdir(self.folder(table) / name / f"seed-{seed}")
        if not workdir.has_started():
            workdir = self._same_run(config, fingerprint) or workdir
        loop.say(str(workdir.path))
        api.run_training(config, workdir.path, chosen=self._overrides)
        return workdir.path

    def _same_run(self, config: ConfigDict, fingerprint: str) -> Workdir | None:
        """Another row's run, if that is the one that `config` would give."""
        defaults = models.task_class(config.task).default_config()
        for table, rows in self._tables.items():
            for name in rows:
                workdir = Workdir(self.folder(table) / name / f"seed-{config.seed}")
                if (
                    workdir.has_started()
                    and (stored := workdir.stored_config(defaults)) is not None
                    and (stored.steps, stored.init_from) == (config.steps, config.init_from)
                    and workdir.read().data_fingerprint == fingerprint
                    and not workdir.conflicts(config, defaults)
                ):
                    return workdir
        return None


def _scoring(config: ConfigDict) -> dict[str, Any]:
    """The settings that change a run's scores and not its weights."""
    return {key: value for key, value in flatten(config).items() if key.startswith(("eval.", "probe."))}


def _needs_probe(row: Row) -> bool:
    return any(score == "chord_accuracy" for _, score in row.reported)

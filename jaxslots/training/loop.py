"""The one training loop."""

import contextlib
import math
import signal
import sys
import time
from collections.abc import Callable

import jax
import tqdm
from jax.experimental import multihost_utils

from jaxslots.errors import JaxslotsError, Stopped
from jaxslots.inference.model import Variables
from jaxslots.io import files
from jaxslots.training import hosts
from jaxslots.training import mesh as meshes
from jaxslots.training.best import Best
from jaxslots.training.checkpoints import Checkpoints, latest_step
from jaxslots.training.evaluator import MeshEvaluator, hash_examples, prepare_data
from jaxslots.training.feed import Feed
from jaxslots.training.logs import Logs
from jaxslots.training.optimizer import check_frozen, moving_average
from jaxslots.training.signals import StopRequest
from jaxslots.training.step import Metrics, State, Trainer
from jaxslots.training.task import Task
from jaxslots.training.workdir import Workdir

_PROFILE_SKIPS, _PROFILE_STEPS = 3, 5
_SECONDS_BETWEEN_LINES = 30


def train(
    task: Task,
    path: files.PathLike,
    profile: bool = False,
    first_variables: Callable[[], Variables] | None = None,
) -> int:
    """Resumes the run in `path`, or starts one from `first_variables()` or from fresh weights.

    Returns the number of a signal that came too late to stop the run, or 0.
    """
    config = task.config
    trainer = Trainer(task)
    check_frozen(config.optimizer.freeze, trainer.state_shapes["variables"]["params"])
    workdir = Workdir(path)
    with contextlib.ExitStack() as held:
        hosts.on_leader(lambda: held.enter_context(workdir.claim()))
        hosts.on_leader(lambda: workdir.check_config(config, task.default_config()))
        fingerprint = prepare_data(task) or hosts.on_every_host(lambda: hash_examples(task))
        hosts.on_leader(lambda: workdir.record(config, fingerprint))
        # This may train a whole stage, which needs the signals and the devices' memory to itself.
        first = first_variables() if first_variables and not latest_step(workdir.checkpoints) else None
        stop = held.enter_context(StopRequest())
        checkpoints = held.enter_context(Checkpoints(workdir.checkpoints, config.keep_checkpoints))
        start = checkpoints.step or 0
        best = Best(workdir, config, fingerprint, checkpoints)
        if start == config.steps:
            say(f"{workdir.path} has already finished its {start} steps")
            return _any_signal(stop)
        state = checkpoints.restore(trainer.state_shapes) if start else trainer.init(first)
        count = sum(array.size for array in jax.tree.leaves(state["variables"]["params"]))
        verb = "Resuming" if start else "Starting"
        say(f"{verb} at step {start}: {count:,} parameters, {trainer.mesh.size} device(s), {config.dtype}")
        logs = hosts.on_leader(lambda: held.enter_context(Logs(workdir.path, start)))
        trace = held.enter_context(contextlib.ExitStack())
        run = _Run(trainer, checkpoints, best, logs, start, held)
        if not start and config.eval_every:
            run.validate_start(state["variables"])

        for step in range(start + 1, config.steps + 1):
            if profile and step == min(start + 1 + _PROFILE_SKIPS, config.steps):
                trace.enter_context(jax.profiler.trace(str(workdir.path / "profile")))
            state, stopping = run.advance(step, state, bool(stop.number))
            if profile and step == start + _PROFILE_SKIPS + _PROFILE_STEPS:
                jax.block_until_ready(state)
                trace.close()
            if stopping and step < config.steps:
                number = stop.number or signal.SIGTERM
                raise Stopped(f"stopped at step {step} and saved; the same command resumes", number)
    return _any_signal(stop)


def _any_signal(stop: StopRequest) -> int:
    return int(multihost_utils.process_allgather(stop.number).max())


def say(text: str) -> None:
    """Prints a line to standard error, on the first process only."""
    if hosts.is_leader():
        tqdm.tqdm.write(text, file=sys.stderr)


class _Run:
    """What happens at each step: training, then whichever of logging, scoring and saving is due."""

    def __init__(
        self,
        trainer: Trainer,
        checkpoints: Checkpoints,
        best: Best,
        logs: Logs | None,
        start: int,
        held: contextlib.ExitStack,
    ) -> None:
        self.trainer, self.config, self.checkpoints, self.logs = trainer, trainer.config, checkpoints, logs
        self.best = best
        self.constants = meshes.put_replicated(trainer.mesh, trainer.task.constants())
        self.evaluator = MeshEvaluator(trainer.task, trainer.mesh, {}, self.constants, in_training=True)
        self.votes = {vote: trainer.stop_flag(vote) for vote in (False, True)}
        self.feed = held.enter_context(Feed(trainer, start, self.config.steps))
        self.bar = held.enter_context(
            tqdm.tqdm(total=self.config.steps, initial=start, unit="step", disable=None if logs else True)
        )
        self.previous: Metrics | None = None
        self.mark = (start, time.perf_counter(), 0.0)  # Step, time and input wait at the last log.
        self.last_line = -math.inf
        self.baseline: dict[str, float] = {}

    def validate_start(self, variables: Variables) -> None:
        """Scores the weights of step 0. Their row is written once the first step has given their loss."""
        self.baseline = self._validate(0, variables)
        if self.baseline:
            say(f"step 0/{self.config.steps}{_shown(self.baseline)}")
        self.mark = (0, time.perf_counter(), self.feed.waited)

    def _validate(self, step: int, variables: Variables) -> dict[str, float]:
        self.evaluator.variables = variables
        scores = self.trainer.task.evaluate(self.evaluator, "validation")
        self.best.offer(step, variables, scores)
        return scores

    def advance(self, step: int, state: State, stop: bool) -> tuple[State, bool]:
        """Returns the state after `step`, and whether every host has now saved in order to stop."""
        config = self.config
        state, metrics = self.trainer.step(state, next(self.feed), self.constants, self.votes[stop])
        self.trainer.pace(metrics)
        # The host looks one step behind, so that the devices always have work queued.
        stopping = self.previous is not None and bool(self._checked(step - 1, self.previous)["stop"])
        self.previous = metrics
        self.bar.update()

        last = step == config.steps
        score = config.eval_every and (last or (step % config.eval_every == 0 and not stopping))
        save = last or stopping or step % config.checkpoint_every == 0
        if last or stopping or score or step == 1 or step % config.log_every == 0:
            self._log(step, state, metrics, bool(score))
        if save:
            self._checked(step, metrics)
            hosts.on_leader(lambda: self.logs.flush() if self.logs else None)
            self.checkpoints.save(step, state | _average(state))
        return state, stopping

    def _checked(self, step: int, metrics: Metrics) -> dict[str, float]:
        values = {name: float(value) for name, value in jax.device_get(metrics).items()}
        for name in ("loss", "gradient_norm"):
            if not math.isfinite(values[name]):
                advice = "nothing was saved. Try a lower optimizer.learning_rate"
                if self.checkpoints.step:
                    advice = (
                        f"the checkpoint of step {self.checkpoints.step} is kept. Try a lower "
                        "optimizer.learning_rate, in a new work directory whose init_from is this one"
                    )
                elif self.trainer.task.first_stage() and not self.config.init_from:
                    advice = (
                        "the first stage is kept. Try a lower optimizer.learning_rate, in a new work "
                        "directory whose init_from is this one's folder pretrain"
                    )
                raise JaxslotsError(f"the {name} is not finite ({values[name]}) at step {step}; {advice}")
        return values

    def _log(self, step: int, state: State, metrics: Metrics, score: bool) -> None:
        values = self._checked(step, metrics)
        del values["stop"]
        since, then, waited = self.mark
        seconds = time.perf_counter() - then
        values["seconds_per_step"] = seconds / (step - since)
        values["input_wait_fraction"] = (self.feed.waited - waited) / seconds
        scores, figures = {}, {}
        if score:
            scores = self._validate(step, _average(state).get("average") or state["variables"])
            figures = dict(self.trainer.task.figures(self.evaluator))

        def write() -> None:
            assert self.logs is not None
            if step == 1 and self.baseline:
                self.logs.scalars(0, {"loss": values["loss"], **_logged(self.baseline)})
            self.logs.scalars(step, values | _logged(scores))
            for name, figure in figures.items():
                self.logs.figure(step, name, figure)

        hosts.on_leader(write)
        self.bar.set_postfix(loss=f"{values['loss']:.4g}", refresh=False)
        # With no terminal there is no bar, and a line now and then stands in for it.
        if scores or (self.bar.disable and time.perf_counter() > self.last_line + _SECONDS_BETWEEN_LINES):
            self.last_line = time.perf_counter()
            say(f"step {step}/{self.config.steps}  loss {values['loss']:.4g}{_shown(scores)}")
        self.mark = (step, time.perf_counter(), self.feed.waited)


def _average(state: State) -> dict[str, Variables]:
    """With a moving average, the checkpoint's item that holds the weights to score and to load."""
    params = moving_average(state["progress"]["optimizer"])
    return {} if params is None else {"average": {**state["variables"], "params": params}}


def _logged(scores: dict[str, float]) -> dict[str, float]:
    return {f"validation/{name}": value for name, value in scores.items()}


def _shown(scores: dict[str, float]) -> str:
    return "  validation:" * bool(scores) + "".join(f"  {name} {value:.4g}" for name, value in scores.items())

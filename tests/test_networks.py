"""What a user does without our loop: load the shipped models, and train `jaxslots.networks` as the examples do."""

import contextlib
import io
import runpy
import sys
from pathlib import Path

import numpy as np

import jaxslots
from jaxslots import models, pretrained
from tests.helpers import on_devices

EXAMPLES = Path(__file__).parents[1] / "examples"


def check_without_our_loop():
    for name in pretrained.shipped():
        jaxslots.load(name)
    for name in ("train_with_pmap.py", "train_on_mesh.py"):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        losses = [float(line.split()[-1]) for line in printed.getvalue().splitlines()]
        assert np.mean(losses[-5:]) < losses[0] / 4, (name, losses)
    assert not models.TASKS, models.TASKS
    assert not sys.modules.keys() & {"grain", "orbax", "tensorflow_datasets"}


def test_examples_learn_on_two_devices_and_neither_they_nor_loading_need_tasks_or_training_libraries():
    on_devices(2, check_without_our_loop)

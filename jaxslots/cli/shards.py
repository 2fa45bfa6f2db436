"""Which of the recordings a process takes, when several run the same command."""

import argparse
import os
import re
from typing import NamedTuple

from jaxslots.errors import JaxslotsError


class Shard(NamedTuple):
    """Every `total`-th item, starting with item `number`."""

    number: int
    total: int

    def split(self, part: "Shard") -> "Shard":
        """A part of this shard."""
        return Shard(self.number + self.total * part.number, self.total * part.total)


WHOLE = Shard(0, 1)


def parse(text: str) -> Shard:
    """The value of --shard."""
    if not (match := re.fullmatch(r"(\d+)/(\d+)", text)) or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"write it as I/N, with I from 0 to N - 1, not {text!r}")
    return Shard(int(match[1]), int(match[2]))


def slurm_array() -> Shard | None:
    """This task's place in its job array, or None outside one."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return None
    task, first, step = _slurm("ID", 0), _slurm("MIN", 0), _slurm("STEP", 1) or 1
    count = _slurm("COUNT", 0)
    tasks = range(first, _slurm("MAX", first + (count - 1) * step) + 1, step)
    if task not in tasks or count not in (0, len(tasks)):
        raise JaxslotsError(
            "cannot tell this task's share: the Slurm array is not one range, such as 0-7; give --shard I/N"
        )
    return Shard(tasks.index(task), len(tasks))


def _slurm(name: str, default: int) -> int:
    variable = f"SLURM_ARRAY_TASK_{name}"
    if not (text := os.environ.get(variable, "")):
        return default
    if not text.isdecimal():
        raise JaxslotsError(f"{variable} must be a whole number, not {text!r}")
    return int(text)

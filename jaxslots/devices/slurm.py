"""Which of a node's GPUs belong to a Slurm task."""

import os
import re


def in_step() -> bool:
    """Whether `srun` started this process."""
    return "SLURM_STEP_NODELIST" in os.environ


def own_gpus() -> list[int]:
    """This task's equal share of the GPUs that it sees, by their places among those. An empty list is all of them."""
    tasks, place = _tasks_on_node(), int(os.environ.get("SLURM_LOCALID", 0))
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    visible = len(listed.split(",")) if listed else tasks  # Where Slurm does not manage GPUs, one each.
    asked = re.search(r"\d+$", os.environ.get("SLURM_GPUS_PER_TASK", ""))  # Such as "2" or "a100:2".
    share = int(asked[0]) if asked else visible // tasks
    if tasks == 1 or not 0 < share * tasks <= visible:  # It is alone, or sees only its own.
        return []
    return list(range(place * share, (place + 1) * share))


def _tasks_on_node() -> int:
    """Slurm writes "2(x3),1" for three nodes of two tasks, and then one of one."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
    return counts[int(os.environ.get("SLURM_NODEID", 0))] if counts else 1

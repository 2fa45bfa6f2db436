"""How many cores this process may use."""

import os


def usable_cores() -> int:
    """The job's, not the machine's. Slurm does not bind a task to its cores on every cluster."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cores, int(granted) or cores) if granted.isdecimal() else cores

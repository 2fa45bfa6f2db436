"""How much of a GPU's memory JAX takes."""

import os

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_CHOICES = {
    _PREALLOCATE,
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
}


def allocate_on_demand() -> None:
    """Keeps JAX from taking three quarters of every GPU, unless the user has chosen, or JAX has already started."""
    if not any(map(os.environ.get, _CHOICES)):
        os.environ[_PREALLOCATE] = "false"

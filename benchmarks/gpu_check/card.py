"""The row that says what the device is."""

import functools
from collections.abc import Iterator

import jax

import jaxslots
from benchmarks.gpu_check.turns import Report, median_seconds
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError


def peak(size: int, seconds: float, needs_gpu: bool) -> Iterator[Report]:
    """What the device is, and its peak: the fastest product of two random matrices, in any float type."""
    device, rates = jax.devices()[0], []
    if needs_gpu and device.platform != "gpu":
        raise JaxslotsError('JAX finds no GPU: install "jax[cuda13]", or try the check itself with --tiny')
    yield {"device": device.device_kind, "platform": device.platform, "cores": usable_cores()}
    yield {"jaxslots": jaxslots.__version__, "jax": jax.__version__}
    for dtype in ("float32",) if device.platform == "cpu" else ("bfloat16", "float16"):
        left, right = jax.random.normal(jax.random.key(0), (2, size, size), dtype)
        product = functools.partial(jax.numpy.matmul, left, right)
        rates.append(2 * size**3 / median_seconds(product, jax.block_until_ready, seconds))
    yield {"peak_flops": max(rates)}

"""Times one config for `jaxslots bench all`, in a process of its own, and prints the report as JSON.

Its one argument is a JSON object: the arguments of `bench`, with a `batch_size` that is for one device.
"""

import json
import sys
from argparse import Namespace
from typing import Any

from jaxslots.cli import runtime
from jaxslots.errors import JaxslotsError, describe, first_line


def measure(args: Namespace) -> dict[str, Any]:
    """The figures of `bench` for one config, and what they were measured on."""
    runtime.start(args, compilation_cache=False)
    import jax

    from jaxslots import api, models
    from jaxslots.training import bench, input_cost

    dtype = "float32" if jax.default_backend() == "cpu" else "bfloat16"
    config = api.get_config(args.config, {"dtype": dtype, **args.overrides})
    config.batch_size *= jax.device_count()
    task = input_cost.with_generated_fallback(models.make_task(config))
    report, _ = bench.measure(task, one_batch=True)
    return report | {
        "jax": jax.__version__,
        "hosts": jax.process_count(),
        "dtype": config.dtype,
        "input_data": task.config.data.name,
        "peak_bytes_per_device": (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
    }


def main() -> None:
    try:
        report = measure(Namespace(**json.loads(sys.argv[1])))
    except KeyboardInterrupt:
        return
    except (JaxslotsError, OSError) as error:
        report = {"error": describe(error)}
    except Exception as error:
        # Whatever the device's libraries raise belongs in the table that is sent back.
        exhausted = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        report = {"error": "out of memory" if exhausted else f"{type(error).__name__}: {first_line(error)}"}
    print(f"\n{json.dumps(report)}", flush=True)


if __name__ == "__main__":
    main()

"""Times one config for `jaxslots bench all`, in a process of its own, and prints the report as JSON.

Its one argument is a JSON object: the arguments of `bench`, with a `batch_size` that is for one device.
"""

import json
import sys
from argparse import Namespace

from jaxslots.cli import runtime
from jaxslots.errors import JaxslotsError, describe, first_line

OUT_OF_MEMORY = "out of memory"


def failure(error: Exception) -> dict[str, str]:
    """The report of a row that raised. Whatever the device's libraries raise belongs in the table."""
    if isinstance(error, JaxslotsError | OSError):
        return {"error": describe(error)}
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or OUT_OF_MEMORY in str(error):
        return {"error": OUT_OF_MEMORY}
    return {"error": f"{type(error).__name__}: {first_line(error)}"}


def main() -> None:
    args = Namespace(**json.loads(sys.argv[1]))
    try:
        runtime.start(args, compilation_cache=False)
        import jax

        from jaxslots import api, models
        from jaxslots.training import bench, input_cost

        config = api.get_config(args.config, args.overrides)
        config.batch_size *= jax.device_count()
        task = input_cost.with_generated_fallback(models.make_task(config))
        report = bench.measure(bench.CompiledStep(task), one_batch=True)
    except KeyboardInterrupt:
        return
    except Exception as error:
        report = failure(error)
    print(f"\n{json.dumps(report)}", flush=True)


if __name__ == "__main__":
    main()

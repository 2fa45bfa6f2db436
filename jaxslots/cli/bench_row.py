"""Times one config for `jaxslots bench all`, in a process of its own, and prints the report as JSON.

Its one argument is a JSON object: the arguments of `bench`, with a `batch_size` that is for one device.
"""

import json
import sys
from argparse import Namespace

from jaxslots.cli import runtime
from jaxslots.errors import JaxslotsError, describe, first_line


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
    except (JaxslotsError, OSError) as error:
        report = {"error": describe(error)}
    except Exception as error:  # Whatever the device's libraries raise belongs in the table.
        exhausted = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
        report = {"error": "out of memory" if exhausted else f"{type(error).__name__}: {first_line(error)}"}
    print(f"\n{json.dumps(report)}", flush=True)


if __name__ == "__main__":
    main()

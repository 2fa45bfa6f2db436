"""Runs a command, and turns an error that the user can fix into one line and a status."""

import pkgutil
import sys
from collections.abc import Sequence

from jaxslots.cli import arguments, runtime
from jaxslots.cli.report import show_error, tell
from jaxslots.errors import JaxslotsError, Stopped, first_line, is_out_of_memory

# Any other command is the function `run` of a module of its own name.
_FUNCTIONS = {"list": "listing:run"} | {
    name: f"commands:{name}" for name in ("data", "train", "evaluate", "export", "bank")
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command in `argv`, by default the process's arguments, and returns its exit status."""
    try:
        args = arguments.parse(sys.argv[1:] if argv is None else argv)
        if args.command not in ("list", "bench"):  # One needs no JAX, and the other starts it in its own way.
            runtime.start(args)
        function = _FUNCTIONS.get(args.command, f"{args.command}:run")
        return pkgutil.resolve_name(f"jaxslots.cli.{function}")(args) or 0
    except Stopped as stop:
        tell(str(stop))
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except (JaxslotsError, OSError) as error:
        show_error(error)
    except Exception as error:
        from jaxslots.io import files

        if isinstance(error, ImportError) and "array_record" in str(error):
            tell("error: training data needs array-record, which has no Windows build; there, use WSL")
        elif is_out_of_memory(error):
            tell("error: out of memory; in training, try --config.microbatches=N or --config.remat=True")
        elif files.is_bucket_failure(error):
            tell(f"error: cannot use the bucket: {first_line(error)}")
        else:
            raise
    return 1

"""Runs a command, and turns an error that the user can fix into one line and a status."""

import sys
from collections.abc import Sequence

from jaxslots.cli import arguments
from jaxslots.cli.report import show_error, tell
from jaxslots.errors import JaxslotsError, Stopped, first_line


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command in `argv`, by default the process's arguments, and returns its exit status."""
    try:
        args = arguments.parse(sys.argv[1:] if argv is None else argv)
        from jaxslots.cli import commands

        return getattr(commands, f"run_{args.command}")(args) or 0
    except Stopped as stop:
        tell(str(stop))
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        tell("interrupted")
        return 130
    except (JaxslotsError, OSError) as error:
        show_error(error)
    except ImportError as error:
        if "array_record" not in str(error):
            raise
        show_error(
            JaxslotsError("training data needs array-record, which has no Windows build; there, use WSL")
        )
    except Exception as error:
        from jaxslots.io import files

        device_is_full = isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
        if device_is_full or isinstance(error, MemoryError):
            cause = "out of memory; in training, try --config.microbatches=N or --config.remat=True"
        elif files.is_bucket_failure(error):
            cause = f"cannot use the bucket: {first_line(error)}"
        else:
            raise
        show_error(JaxslotsError(cause))
    return 1

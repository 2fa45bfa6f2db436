"""Runs a command, and turns what a user can mend into one line and a status."""

import sys
from collections.abc import Sequence

from jaxslots.cli import arguments
from jaxslots.errors import JaxslotsError, Stopped, describe, first_line


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = arguments.parse(sys.argv[1:] if argv is None else argv)
        from jaxslots.cli import commands

        return getattr(commands, f"run_{args.command}")(args) or 0
    except Stopped as stop:
        print(f"jaxslots: {stop}", file=sys.stderr)
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        print("jaxslots: interrupted", file=sys.stderr)
        return 130
    except (JaxslotsError, OSError) as error:
        report(error)
    except ImportError as error:
        if "array_record" not in str(error):
            raise
        report(JaxslotsError("training data needs array-record, which has no Windows build; there, use WSL"))
    except Exception as error:
        from jaxslots import files  # It imports etils, which `--help` does without.

        if isinstance(error, MemoryError) or (
            isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
        ):
            cause = "out of memory; in training, try --config.microbatches=N or --config.remat=True"
        elif files.is_bucket_failure(error):
            cause = f"cannot use the bucket: {first_line(error)}"
        else:
            raise
        report(JaxslotsError(cause))
    return 1


def report(error: JaxslotsError | OSError) -> None:
    print(f"jaxslots: error: {describe(error)}", file=sys.stderr)

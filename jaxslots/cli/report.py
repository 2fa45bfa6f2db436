"""What commands print: figures on standard output, and messages on standard error."""

import json
import math
import sys
from collections.abc import Mapping
from typing import Any

from jaxslots.errors import describe


def tell(message: str) -> None:
    """Prints one line on standard error, in one write, so that the lines of threads do not mix."""
    print(f"jaxslots: {message}\n", end="", file=sys.stderr)


def show_error(error: Exception) -> None:
    """Prints an error as one line."""
    tell(f"error: {describe(error)}")


def show(values: Mapping[str, Any], as_json: bool) -> None:
    """Prints named values as a table, or as one JSON object. Of several hosts, only the first prints."""
    from jaxslots.training import hosts

    if not hosts.is_leader():
        return
    if as_json:
        undefined = [name for name, v in values.items() if isinstance(v, float) and not math.isfinite(v)]
        print(json.dumps({**values, **dict.fromkeys(undefined)}))
        return
    width = max(map(len, values)) + 2
    for name, value in values.items():
        print(f"{name:{width}}{value:.5g}" if isinstance(value, float) else f"{name:{width}}{value}")

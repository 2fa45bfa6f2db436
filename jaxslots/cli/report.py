"""Prints named figures, as a table or as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any


def show(values: Mapping[str, Any], as_json: bool) -> None:
    from jaxslots.training import hosts

    if not hosts.is_leader():
        return
    if as_json:
        print(
            json.dumps(
                {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()}
            )
        )
        return
    width = max(map(len, values)) + 2
    for name, value in values.items():
        print(f"{name:{width}}{value:.5g}" if isinstance(value, float) else f"{name:{width}}{value}")

"""A row of a paper's table."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Row(NamedTuple):
    config: str
    overrides: Mapping[str, Any]
    reported: Mapping[tuple[str, str], float]  # The paper's figure for each (split, score).

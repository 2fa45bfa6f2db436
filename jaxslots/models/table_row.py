"""A row of a paper's table."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Row(NamedTuple):
    config: str
    overrides: Mapping[str, Any]
    reported: Mapping[tuple[str, str], float]  # The paper's figure for each (split, score).
    first: "Row | None" = None  # What is trained before, for this row to start from.
    at_paper_size: Mapping[str, Any] = {}  # Further overrides.

    def settings(self, size: str) -> dict[str, Any]:
        return {**self.overrides, **(self.at_paper_size if size == "paper" else {})}

"""A row of a paper's table."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Row(NamedTuple):
    """The config and overrides that reproduce a row, with the figures that the paper reports for it."""

    config: str
    overrides: Mapping[str, Any]
    reported: Mapping[tuple[str, str], float]  # The paper's figure for each (split, score).
    first: "Row | None" = None  # What is trained before, for this row to start from.
    at_paper_size: Mapping[str, Any] = {}  # Further overrides.
    test_set: Mapping[str, Any] = {}  # The overrides that choose the paper's test set, where the user has it.
    recognizer: tuple[str, str] | None = None  # The table and row of the model that is its `eval.recognizer`.
    # Panels of scores by piece. Each has its curves' labels, with the scores that they show.
    distributions: Mapping[str, Mapping[str, str]] = {}

    def settings(self, size: str) -> dict[str, Any]:
        """The overrides at this size."""
        return {**self.overrides, **(self.at_paper_size if size == "paper" else {})}

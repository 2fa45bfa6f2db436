"""The paper's table (its Figure 2a), as configs, with the figures that the paper reports."""

from jaxslots.models.table_row import Row

_SPLITS = ("train", "validation", "test")
_SCORES = [
    f"{domain}frame_{score}"
    for domain in ("source_", "canonical_", "")
    for score in ("precision", "recall", "f1")
]
# The paper's Figures 1 and 3.
_DISTRIBUTIONS = {
    "frame F1": {"S": "source_frame_f1", "T": "canonical_frame_f1", "T'": "frame_f1"},
    "MSE against T": {"S": "source_mse", "T'": "mse"},
    "SSIM against T": {"S": "source_ssim", "T'": "ssim"},
}


def _row(overlap: bool, *figures: tuple[float, ...]) -> Row:
    """For each split: precision, recall and F1 of S, then of T, then of T'."""
    reported = {
        (split, score): figure
        for split, its in zip(_SPLITS, figures, strict=True)
        for score, figure in zip(_SCORES, its, strict=True)
    }
    return Row("demix", {"data.overlap": overlap}, reported, distributions=_DISTRIBUTIONS)


TABLES = {
    "2": {
        "all": _row(
            True,
            (0.572, 0.585, 0.549, 0.597, 0.660, 0.598, 0.606, 0.674, 0.609),
            (0.563, 0.557, 0.536, 0.612, 0.666, 0.611, 0.611, 0.531, 0.535),
            (0.412, 0.559, 0.458, 0.592, 0.663, 0.596, 0.416, 0.649, 0.489),
        ),
        "no_overlap": _row(
            False,
            (0.555, 0.610, 0.554, 0.610, 0.659, 0.606, 0.607, 0.680, 0.614),
            (0.605, 0.526, 0.531, 0.605, 0.664, 0.606, 0.609, 0.563, 0.551),
            (0.387, 0.578, 0.448, 0.594, 0.657, 0.595, 0.403, 0.651, 0.478),
        ),
    }
}

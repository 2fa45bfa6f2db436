"""The rows of the AudioSlots paper's table, as configs, with the figures that the paper reports."""

from typing import Any

from jaxslots.models.table_row import Row


def _row(changes: dict[str, Any], binary: float, wiener: float) -> Row:
    """SI-SNR and SI-SNRi differ by at most 0.01 dB on Libri2Mix, so one of them stands for each mask."""
    reported = {("test", "binary_si_snri"): binary, ("test", "si_snr"): wiener}
    return Row("audioslots", {**changes, "eval.stitching": "oracle"}, reported)


_ORACLE = {"eval.oracle": True, "steps": 1}  # Its network is never asked.
_SECOND = {"data.crop_seconds": 1.0}

TABLES = {
    "1": {
        "oracle": _row(_ORACLE, 12.07, 12.32),
        "autoencoder": _row({"model.autoencoder": True}, 10.20, 10.15),
        "audioslots": _row({}, 9.50, 9.96),
        "oracle_1s": _row(_ORACLE | _SECOND, 13.16, 13.46),
        "audioslots_1s": _row(_SECOND, 9.67, 10.20),
    }
}

"""The rows of the MusicSlots paper's tables, as configs, with the figures that the paper reports."""

from jaxslots.models.table_row import Row

_MASKS = {"soft": "softmax", "sigm": "sigmoid", "none": "none"}
# Note MSE and mIoU, for the masks in that order.
_DISCOVERY = {
    "jsb_multi": ((59.34, 0.79), (13.07, 0.90), (13.47, 0.91)),
    "jazznet_multi": ((33.58, 0.84), (18.53, 0.91), (19.95, 0.90)),
    "jsb_single": ((75.32, 0.68), (18.21, 0.83), (22.44, 0.81)),
    "jazznet_single": ((114.09, 0.63), (49.05, 0.75), (44.49, 0.76)),
}

_PLAIN = {"model.strides": (1, 1), "model.mask": "softmax", "model.implicit": False}
_CHANGES = {
    "default": _PLAIN,
    "stride": {**_PLAIN, "model.strides": (1, 2)},
    "no_mask": {**_PLAIN, "model.mask": "none"},
    "implicit": {**_PLAIN, "model.implicit": True},
    "musicslots": {},
}
_ABLATION = {
    "jazznet_multi": ((70.05, 0.70), (51.31, 0.76), (39.08, 0.79), (32.56, 0.83), (19.95, 0.90)),
    "jsb_multi": ((100.77, 0.60), (60.22, 0.76), (40.06, 0.78), (59.34, 0.79), (13.47, 0.91)),
}

# The config and its changes, then chord accuracy on validation and test: JSB-multi, then JazzNet-multi.
_MODELS = {
    "supervised_cnn": ("supervised_cnn", {}, (93.49, 93.03), (96.47, 71.22)),
    "autoencoder": ("autoencoder", {}, (95.02, 93.62), (92.91, 71.37)),
    "vae": ("vae", {}, (96.66, 96.21), (94.37, 71.55)),
    "beta_vae": ("vae", {"model.beta": 0.5}, (97.85, 97.42), (97.00, 81.53)),
    "musicslots": ("musicslots", {}, (98.13, 97.77), (98.96, 87.65)),
}
_BETAS = {
    "0.5": _MODELS["beta_vae"],
    "1": _MODELS["vae"],
    "2": ("vae", {"model.beta": 2.0}, (92.23, 90.74), (73.93, 47.90)),
    "4": ("vae", {"model.beta": 4.0}, (82.07, 78.95), (47.51, 11.31)),
}


def _discovery_row(data: str, changes: dict, figures: tuple[float, float]) -> Row:
    return Row(
        "musicslots",
        {"data.name": data, **changes},
        {("test", "note_mse"): figures[0], ("test", "miou"): figures[1]},
    )


def _mask_rows(*datasets: str) -> dict[str, Row]:
    return {
        f"{data}/{name}": _discovery_row(data, {"model.mask": mask}, figures)
        for data in datasets
        for (name, mask), figures in zip(_MASKS.items(), _DISCOVERY[data], strict=True)
    }


def _accuracy_rows(models: dict) -> dict[str, Row]:
    return {
        f"{data}/{name}": Row(
            config,
            {"data.name": data, **changes},
            {("validation", "chord_accuracy"): figures[i][0], ("test", "chord_accuracy"): figures[i][1]},
        )
        for i, data in enumerate(("jsb_multi", "jazznet_multi"))
        for name, (config, changes, *figures) in models.items()
    }


TABLES = {
    "1": _mask_rows("jsb_multi", "jazznet_multi"),
    "2": _accuracy_rows(_MODELS),
    "14": _mask_rows("jsb_single", "jazznet_single"),
    "15": {
        f"{data}/{name}": _discovery_row(data, changes, figures)
        for data, rows in _ABLATION.items()
        for (name, changes), figures in zip(_CHANGES.items(), rows, strict=True)
    },
    "16": _accuracy_rows(_BETAS),
}

"""The Jointist paper's Tables 5 and 6, as configs, with the figures that the paper reports."""

from jaxslots.models.table_row import Row

_SCORES = {"downbeat": "downbeat_f1", "chord": "majmin", "key": "key_accuracy"}
# With audio only, and hybrid. Each test set is left out of its row's training, which has all the others.
_REPORTED = {
    "isophonics": {"downbeat": (0.728, 0.746), "chord": (0.798, 0.812), "key": (0.728, 0.752)},
    "rwc_pop": {"downbeat": (0.620, 0.663), "chord": (0.766, 0.785)},
}

TABLES = {
    "5": {
        f"{test}/{config}/{given}": Row(
            config,
            {"model.input": given},
            {("test", _SCORES[config]): figure},
            test_set={"data.test_collection": test},
        )
        for test, configs in _REPORTED.items()
        for config, figures in configs.items()
        for given, figure in zip(("audio", "hybrid"), figures, strict=True)
    },
    "6": {
        given: Row(
            "tagging", {"model.input": given}, {("test", "roc_auc"): roc, ("test", "pr_auc"): precision}
        )
        for given, (roc, precision) in {"rolls": (0.8938, 0.4063), "hybrid": (0.9090, 0.4400)}.items()
    },
}

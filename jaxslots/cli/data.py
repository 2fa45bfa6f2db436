"""`jaxslots data`."""

from argparse import Namespace

from jaxslots import api, models
from jaxslots.cli.report import show
from jaxslots.data import report
from jaxslots.errors import JaxslotsError, warn_once


def run(args: Namespace) -> None:
    """Builds every split, reports on the files, and prints the size of each split."""
    task = models.make_task(api.for_own_folder(api.get_config(args.config, args.overrides)))
    with report.in_full():
        sizes = {split: task.split_size(split) for split in ("train", "validation", "test")}
        if sizes["train"] or not any(sizes.values()):
            task.prepare()
        else:
            warn_once("the train split is empty, so this data can be scored but not trained on")
        if not any(sizes.values()):
            raise JaxslotsError("none of the files can be used")
        try:
            if sizes["test"]:  # Scoring may need more than the songs, such as a transcriber's notes for them.
                task.prepare_split("test")
        except JaxslotsError as error:
            warn_once(f"the test split cannot be scored: {error}")
    show(sizes, as_json=False)

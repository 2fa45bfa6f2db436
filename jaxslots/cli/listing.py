"""`jaxslots list`, which needs no JAX."""

import textwrap
from argparse import Namespace

from jaxslots import pretrained
from jaxslots.data import catalogue
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.stem_groups import GROUPS, PRESETS
from jaxslots.training import config_files


def run(args: Namespace) -> None:
    for file in args.code:
        config_files.run(file)
    sections = {
        "Configs (each as :fast, :tiny and :paper, or with no paper, :large)": {
            name: config_files.summary(path) for name, path in config_files.shipped().items()
        },
        "Data sets (--config.data.name; most need --config.data.path)": {
            name: entry.summary for kind in catalogue.KINDS.values() for name, entry in kind.items()
        },
        "Shipped models": {name: pretrained.summary(name) for name in pretrained.shipped()},
        "Presets (separate --preset)": {name: ", ".join(preset.names) for name, preset in PRESETS.items()},
        "Groups (--instruments)": {name: ", ".join(members) for name, members in GROUPS.items()},
    }
    for title, rows in sections.items():
        print(title)
        for name, summary in rows.items():
            print(f"  {name:16}{summary}")
        print()
    print("Instruments (--instruments)")
    print(textwrap.fill(", ".join(INSTRUMENTS), 100, initial_indent="  ", subsequent_indent="  "))

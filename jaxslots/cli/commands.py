"""One function for each command. Results go to standard output, and progress to standard error."""

import textwrap
from argparse import Namespace
from pathlib import Path

from jaxslots import pretrained
from jaxslots.cli import bench, runtime
from jaxslots.cli.report import show
from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError
from jaxslots.training import config_files


def run_list(args: Namespace) -> None:
    from jaxslots.music.instruments import INSTRUMENTS
    from jaxslots.music.stem_groups import GROUPS, PRESETS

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


def run_notes(args: Namespace) -> int:
    runtime.start(args)
    from jaxslots.cli import notes

    return notes.run(args)


def run_transcribe(args: Namespace) -> int:
    runtime.start(args)
    from jaxslots.cli import transcribe

    return transcribe.run(args)


def run_separate(args: Namespace) -> int:
    runtime.start(args)
    from jaxslots.cli import separate

    return separate.run(args)


def run_analyze(args: Namespace) -> int:
    runtime.start(args)
    from jaxslots.cli import analyze

    return analyze.run(args)


def run_data(args: Namespace) -> None:
    runtime.start(args)
    from jaxslots.cli import data

    data.run(args)


def run_train(args: Namespace) -> None:
    runtime.start(args)
    from ml_collections import ConfigDict

    from jaxslots import api
    from jaxslots.training.workdir import Workdir

    if args.config:
        api.run_training(api.get_config(args.config, args.overrides), args.workdir, args.profile)
    else:
        config = api.get_config(ConfigDict(Workdir(args.workdir).read().settings), args.overrides)
        api.run_training(config, args.workdir, args.profile, config.chosen)


def run_evaluate(args: Namespace) -> None:
    runtime.start(args)
    from jaxslots import api
    from jaxslots.training import hosts

    if args.plot:
        from jaxslots.cli import plot

        plot.check_target(args.plot)
    scores = api.evaluate(args.model, args.split, args.overrides)
    show(scores, args.json)
    if args.plot and hosts.is_leader():
        plot.write(scores, args.plot)


def run_export(args: Namespace) -> None:
    runtime.start(args)
    from jaxslots import api

    api.export(args.model, args.output, args.overrides)
    print(args.output)


def run_bench(args: Namespace) -> None:
    bench.run(args)


def run_reproduce(args: Namespace) -> None:
    runtime.start(args)
    from jaxslots.cli import reproduce

    reproduce.run(args)


def run_bank(args: Namespace) -> None:
    from jaxslots.music import bank, names

    instruments = [names.parse_instrument(text) for text in args.instruments.split(",")]
    if len(dict(instruments)) < len(instruments):
        raise JaxslotsError(f"--instruments names one twice: {args.instruments}")
    bank.render_bank(Path(args.soundfont), dict(instruments)).save(args.output)
    print(args.output)

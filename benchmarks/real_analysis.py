"""Beats, downbeats and keys of each recording in a folder, as `analyze` finds them, and their means.

    python -m benchmarks.real_analysis FOLDER

Beside `song.opus`, or any other recording, lie its labels: `song.beats` with seconds and places in the bar,
`song.key.lab`, or any files that the data set `annotated_audio` reads. It prints a line of JSON for each song, which
shows what fails, and then the means.
"""

import argparse
import json

import jaxslots
from jaxslots.data import sources
from jaxslots.data.annotated import annotated_builder
from jaxslots.models.analysis import scores
from jaxslots.music.analysis import Analysis


def _print(row: dict[str, object]) -> None:
    print(json.dumps({key: round(its, 3) if isinstance(its, float) else its for key, its in row.items()}))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--model", default="analysis")
    args = parser.parse_args()
    model, rows = jaxslots.load(args.model), []
    for song in annotated_builder.find(args.folder, (), sources.find_audio, "recordings"):
        if not song.labels:
            continue
        true, found = song.annotations(), model.analyze(song.path)
        rows.append(scores.of_song(true, found))
        row = {
            "song": song.path.stem,
            "tempo": found.tempo,
            "true_tempo": Analysis(0, beats=true.beats).tempo,
        }
        _print(row | {"key": found.key, "true_key": true.main_key()} | scores.summarise(rows[-1:]))
    _print({**scores.summarise(rows)})


if __name__ == "__main__":
    main()

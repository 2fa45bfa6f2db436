"""Draws the learning curves of docs/papers/ from work directories: a panel for each validation score.

python -m benchmarks.curves docs/papers/demix-curves.png mse,ssim runs/mse runs/huber runs/ssim
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    parser.add_argument("scores", type=lambda names: names.split(","))
    parser.add_argument("runs", type=Path, nargs="+")
    args = parser.parse_args()
    figure = Figure((4 * len(args.scores), 2.6), dpi=90, layout="constrained")
    for axes, score in zip(figure.subplots(1, len(args.scores), squeeze=False)[0], args.scores, strict=True):
        key = f"validation/{score}"
        for number, run in enumerate(args.runs):
            rows = map(json.loads, (run / "metrics.jsonl").read_text().splitlines())
            # The untrained network's score would set the scale.
            if points := [(row["step"], row[key]) for row in rows if key in row and row["step"]]:
                axes.plot(*zip(*points, strict=True), f"C{number}.-", label=run.name)
        axes.set(xlabel="step", ylabel=f"validation {score}")
        axes.legend(frameon=False)
    figure.savefig(args.output)


if __name__ == "__main__":
    main()

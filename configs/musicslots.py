"""A chord into its notes, with no labels.

    jaxslots train musicslots --workdir runs/musicslots

`paper` is Tables 6, 7 and 11 of the paper. There are three more sizes: `attention` is slot attention that learns on a
laptop, `narrow` is the paper's architecture made small enough for one, and `chords`, the shipped model of that name, is
trained with labels on varied sounds. docs/papers/musicslots.md has the results.
"""

from ml_collections import ConfigDict

from jaxslots.models.musicslots.supervised_task import NamedSlotsTask
from jaxslots.models.musicslots.task import MusicSlotsTask

SIZES = ("paper", "fast", "tiny", "attention", "narrow", "chords")

_DEBIAN_SOUNDFONTS = (
    "sf2/FluidR3_GM.sf2",
    "sf3/MuseScore_General_Full.sf3",
    "sf2/TimGM6mb.sf2",
    "sf2/sf_GMbank.sf2",
)


def get_config(size: str) -> ConfigDict:
    config = (NamedSlotsTask if size == "chords" else MusicSlotsTask).default_config()
    if size == "paper":
        config.update(steps=100_000, eval_every=5000)
        config.optimizer.update(learning_rate=1e-4, warmup_steps=10_000, decay_steps=500_000)
    elif size == "fast":
        config.update(steps=3000, eval_every=500, checkpoint_every=500, loss="censored")
        config.model.update(encoder="power", binding="pursuit", decoder="codebook")
        # The codebook is in decibels, and so is its learning rate.
        config.optimizer.update(learning_rate=0.5, warmup_steps=20, final_fraction=0.02)
        config.optimizer.update(beta2=0.99, epsilon=1e-11, clip_norm=0.0)
    elif size == "attention":
        config.update(steps=12_000, eval_every=1000, checkpoint_every=1000)
        # With no penalty the gaps between a piano's partials stay too loud, and at 0.03 they become too quiet.
        config.update(loss="censored", level_penalty=0.02, remix_weight=0.3)
        config.model.update(encoder="mixer", decoder="envelopes", features=96)
        config.model.update(select=True, select_from=0.12, first_price=0.3, last_price=0.1, starts=8)
        config.optimizer.update(name="muon", learning_rate=2e-3, warmup_steps=100, beta2=0.99)
        config.optimizer.update(schedule="linear", final_fraction=0.02, weight_decay=0.02, clip_norm=1.0)
        config.eval.examples_in_training = 256
    elif size == "narrow":
        config.update(steps=7000, batch_size=8, eval_every=1000, checkpoint_every=250, loss="censored")
        config.model.update(features=64, encoder_widths=(16, 16, 32, 64), decoder_widths=(64, 24, 8, 4, 4))
        # Trained alone for 600 steps to draw notes from fixed codes, the decoder reaches a squared error of 22 with
        # a position for each cell, and 55 with the paper's embedding.
        config.model.update(slots=5, softmax_over="slots", standardize=True, position_per_cell=True)
        config.data.name = "jazznet_single"
        config.optimizer.update(name="muon", convolutions=True, learning_rate=2e-3, warmup_steps=100)
        config.optimizer.update(schedule="linear", decay_steps=3000, final_fraction=0.02, beta2=0.99)
    elif size == "tiny":
        config.update(steps=40, batch_size=8, log_every=5)
        config.data.name = "jazznet_tiny"
        config.model.update(features=16, decoder="dense")
        # The authors' attention amplifies rounding errors, which would hide real faults in comparisons of runs.
        config.model.softmax_over = "slots"
        config.optimizer.warmup_steps = 5
        config.probe.steps = 200
        config.eval.examples_in_training = 16
    else:
        config.update(steps=24_000, eval_every=2000)
        config.data.update(
            name="varied_chords", soundfonts=tuple(f"/usr/share/sounds/{f}" for f in _DEBIAN_SOUNDFONTS)
        )
        config.optimizer.update(learning_rate=2e-3, warmup_steps=300, beta2=0.99, weight_decay=0.05)
        config.eval.examples_in_training = 1024
    return config

"""A recording of a piano into its notes.

    jaxslots train piano --workdir runs/piano --config.data.path=MAPS --config.data.midi_paths=FOLDER_OF_MIDI

`fast` learns the notes, and `pedal` then adds a head for the sustain pedal, which gives the shipped model `piano`. No
paper has this network, so it has `large`, a wide one for accelerators, on MAESTRO. jaxslots/pretrained/piano.md has
the method.
"""

from ml_collections import ConfigDict

from jaxslots.models.piano.task import PianoTask

SIZES = ("large", "fast", "tiny", "pedal")


def get_config(size: str) -> ConfigDict:
    config = PianoTask.default_config()
    if size != "tiny":
        config.data.workers = -1
    config.optimizer.update(
        name="muon", beta2=0.99, weight_decay=0.04, schedule="linear", final_fraction=0.01
    )
    if size == "large":
        config.update(steps=100_000, batch_size=64, eval_every=5000)
        config.data.update(name="maestro", frames=256, threads=4)
        config.model.update(channels=128, width=256, blocks=6)
        config.optimizer.update(name="adam", learning_rate=1e-3, warmup_steps=500)
    elif size == "fast":
        config.update(steps=5000, batch_size=4, eval_every=1000, checkpoint_every=250)
        config.optimizer.update(learning_rate=4e-3, warmup_steps=60)
        config.eval.examples_in_training = 96
    elif size == "pedal":
        config.update(init_from="piano", pedal_only=True, steps=1200, batch_size=4)
        config.update(eval_every=400, checkpoint_every=250)
        config.data.update(name="piano_midi", renditions=3, rendition_seconds=12.0)
        config.model.pedal_width, config.chosen = 64, ("model.pedal_width",)
        config.optimizer.update(learning_rate=4e-3, warmup_steps=20, weight_decay=0.0)
        config.eval.examples_in_training = 96
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_piano", frames=24)
        config.augment.update(rooms=False, retune=False)
        config.model.update(channels=8, width=16, blocks=1, memories=1)
        config.optimizer.update(
            name="adam", learning_rate=1e-2, warmup_steps=3, final_fraction=0.2, epsilon=1e-5
        )
        config.eval.examples_in_training = 16
    return config

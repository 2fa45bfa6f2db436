"""What `analysis`, `downbeat`, `chord`, `key` and `tagging` share."""

from ml_collections import ConfigDict

from jaxslots.models.analysis.task import AnalysisTask


def base_config(size: str, *heads: str) -> ConfigDict:
    config = AnalysisTask.default_config()
    config.model.heads = heads
    if size != "tiny":
        config.data.workers = -1
    if size == "paper":
        config.update(steps=50_000, eval_every=2500)
        config.data.update(name="annotated_audio", threads=4)
        config.model.update(design="paper", input="hybrid", depth=5)
        config.optimizer.update(learning_rate=5e-4, weight_decay=5e-3, warmup_steps=500)
    elif size == "fast":
        config.update(steps=3200, batch_size=6, eval_every=500, checkpoint_every=250)
        config.optimizer.update(
            name="muon", learning_rate=4e-3, warmup_steps=60, beta2=0.99, weight_decay=0.1
        )
        config.optimizer.update(schedule="linear", decay_steps=2100, final_fraction=0.01)
    else:
        config.update(steps=60, batch_size=8, log_every=5)
        config.data.update(name="toy_tunes", crop_seconds=2.56)
        config.model.update(channels=8, width=16, depth=1, tags=("drums", "flute"))
        config.optimizer.update(learning_rate=1e-2, warmup_steps=3, final_fraction=0.2, epsilon=1e-5)
        config.eval.examples_in_training = 16
    return config

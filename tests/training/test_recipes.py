"""Each `paper` size against its paper's figures, and the rule that scales it."""

import pytest

from jaxslots import api
from jaxslots.training.config import flatten
from jaxslots.training.optimizer import make_schedule
from tests.helpers import make_task

SLAKH_SONGS = 1289


def recipe(steps, batch, rate, **others):
    optimizer = {"name": "adam", "learning_rate": rate, "weight_decay": 0, **others.pop("optimizer", {})}
    return flatten({"steps": steps, "batch_size": batch, "optimizer": optimizer, **others})


def jointist(modules, epochs, batch, rate, absent):
    """The paper's Sections 4.2 and 5.2, and the configs of its code."""
    stairs = {"schedule": "stairs", "warmup_steps": 1000, "decay_steps": 10_000, "final_fraction": 0.9}
    return recipe(
        pytest.approx(epochs * SLAKH_SONGS / batch, abs=1),
        batch,
        rate,
        optimizer={"name": "amsgrad_torch", "clip_norm": 0, "beta2": 0.999, "epsilon": 1e-8, **stairs},
        model={"modules": modules, "merge": "sum", "roll": "posterior", "layers": 4, "narrowing": 1},
        sources={"present": 3, "absent": absent, "rarity": 0.5},
        data={"name": "slakh", "crop_seconds": 10},
        augment={"remix": False, "rooms": False},
    )


def spectnt(seconds, channels, width, heads):
    """Jointist's Table 10."""
    model = {"channels": channels, "width": width, "attention_heads": heads, "input": "hybrid"}
    return flatten({"data": {"crop_seconds": seconds}, "model": model})


COSINE = {"schedule": "cosine", "final_fraction": 0}
AUTOENCODER = recipe(
    100_000, 32, 1e-4, optimizer={"decay_steps": 0, "warmup_steps": 0, "clip_norm": 1, **COSINE}
)
PAPERS = {
    # MusicSlots' Tables 11, 12 and 13.
    "musicslots": recipe(
        100_000,
        32,
        1e-4,
        optimizer={"warmup_steps": 10_000, "decay_steps": 500_000, "clip_norm": 1, **COSINE},
        probe={"steps": 10_000, "batch_size": 32, "learning_rate": 1e-3},
    ),
    "supervised_cnn": recipe(10_000, 32, 1e-3, optimizer={"clip_norm": 0}),
    "autoencoder": AUTOENCODER | {"model.beta": 0},
    "vae": AUTOENCODER | {"model.beta": 1},
    # AudioSlots' Section 3.
    "audioslots": recipe(
        300_000,
        64,
        2e-4,
        optimizer={"warmup_steps": 2500, "decay_steps": 0, "clip_norm": 0, **COSINE},
        data={"name": "librimix", "crop_seconds": 0.5},
    ),
    "jointist": jointist("TS", 500, 2, 1e-4, absent=0),
    "recognizer": jointist("R", 300, 32, 1e-3, absent=0),
    "downbeat": spectnt(6, 128, 96, (4, 8)),
    "chord": spectnt(12, 64, 256, (8, 8)),
    "key": spectnt(36, 128, 32, (8, 4)),
    "tagging": {"data.name": "magnatagatune", "data.crop_seconds": 29.1},
    # Appendices B and C of the demixing paper, which gives no schedule.
    "demix": {
        **{"data.name": "maps", "data.frames": 256, "model.losses": ("mse",)},
        **{"demixer.method": "adam", "demixer.sparsity": 1e-4, "demixer.continuity": 1e-4},
    },
}


def assert_has(config, settings):
    assert {key: config[key] for key in settings} == settings


@pytest.mark.parametrize("name", PAPERS)
def test_a_paper_size_has_its_papers_figures(name):
    assert_has(api.get_config(f"{name}:paper"), PAPERS[name])


def test_jointist_first_trains_its_transcriber_and_a_module_alone_has_its_own_recipe():
    task = make_task("jointist:paper")
    assert_has(task.first_stage(), jointist("T", 500, 12, 1e-3, absent=1))
    assert make_schedule(task.config)(task.config.steps) == pytest.approx(1e-4 * 0.9**32, rel=1e-4)
    for alone in (jointist("T", 1000, 12, 1e-3, 1), jointist("S", 500, 4, 1e-4, 1), PAPERS["recognizer"]):
        task = make_task("jointist:paper", model__modules=alone["model.modules"])
        assert_has(task.config, alone)
        assert task.first_stage() is None


def test_overrides_hold_for_both_stages_unless_they_name_one():
    def stage(**overrides):
        return make_task("jointist:paper", **overrides).first_stage()

    assert_has(stage(steps=10, model__narrowing=8), {"steps": 2, "batch_size": 12, "model.narrowing": 8})
    both = stage(steps=10, batch_size=1, optimizer__learning_rate=0.5, data__name="toy_songs", remat=False)
    assert_has(both, {"steps": 10, "batch_size": 1, "optimizer.learning_rate": 0.5, "remat": False})
    assert both.data.name == "toy_songs"
    assert_has(stage(steps=12, batch_size=4, pretrain__batch_size=6), {"steps": 8, "batch_size": 6})
    assert stage(pretrain__ratio=0) is None


def test_a_larger_batch_sees_as_many_examples_at_a_rate_that_grows_with_its_root():
    scaled = api.get_config("musicslots:paper", {"scale_to_batch": 512})
    lengths = {
        "steps": 6250,
        "optimizer.warmup_steps": 625,
        "optimizer.decay_steps": 31_250,
        "eval_every": 313,
    }
    assert_has(scaled, {"batch_size": 512, "optimizer.learning_rate": 4e-4, **lengths})
    assert api.get_config(scaled) == scaled
    edited = api.get_config("musicslots:paper")
    edited.scale_to_batch = 512
    assert flatten(api.get_config(edited)) == flatten(scaled) | {"chosen": ()}
    given = {"steps": 7, "optimizer.learning_rate": 0.5}
    assert_has(api.get_config("musicslots:paper", {"scale_to_batch": 512, **given}), given)


@pytest.mark.parametrize(("devices", "first_batch"), [(4, 12), (8, 16), (48, 48)])
def test_each_stage_is_scaled_by_its_own_factor(devices, first_batch):
    task = make_task(api.get_config("jointist:paper", {"scale_to_batch": devices}))
    for config, batch, own, rate in (
        (task.config, devices, 2, 1e-4),
        (task.first_stage(), first_batch, 12, 1e-3),
    ):
        assert config.batch_size == batch
        assert config.optimizer.learning_rate == pytest.approx(rate * (batch / own) ** 0.5)
        lengths = (config.steps, config.optimizer.warmup_steps, config.optimizer.decay_steps)
        assert lengths == pytest.approx(
            [n / batch for n in (500 * SLAKH_SONGS, 1000 * own, 10_000 * own)], abs=2
        )

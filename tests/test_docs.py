import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxslots
import jaxslots.networks
import jaxslots.nn
from jaxslots.cli import arguments
from jaxslots.io import audio as audio_io
from jaxslots.training import config_files
from jaxslots.training.config import flatten
from tests.helpers import logged

ROOT = Path(__file__).parents[1]
PAGES = [
    *ROOT.glob("*.md"),
    *ROOT.glob("docs/**/*.md"),
    *ROOT.glob("jaxslots/pretrained/*.md"),
    ROOT / "tests/fixtures/README.md",
]
FENCED = re.compile(r"```.*?```", re.DOTALL)


def write_example(page, name, folder):
    """Saves the code block of `page` that starts with the comment `# name`."""
    source = re.search(rf"```python\n(# {name}.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]
    (folder / name).write_text(source)
    return folder / name


def commands(page):
    """The arguments of each `jaxslots` command in a page's code blocks, and of each launch script's training."""
    code = "\n".join(FENCED.findall(page.read_text())).replace("\\\n", "").replace(" ...\n", "\n")
    lines = re.findall(r"(?:^|\| |: |srun .* )jaxslots (.*)", code, re.MULTILINE)
    lines += re.findall(r"--wrap 'jaxslots (.*)'", code)
    # The sweep script adds a work directory itself.
    lines += [f"train --workdir DIR {rest}" for rest in re.findall(r"^launch/.* -- (.*)", code, re.MULTILINE)]
    return [shlex.split(line, comments=True) for line in lines]


def links(page):
    """The file and the anchor of each link that stays in the repository."""
    found = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", FENCED.sub("", page.read_text()))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture(scope="module")
def config_keys():
    configs = [*config_files.shipped(), "musicslots:chords"]
    return {key for name in configs for key in flatten(jaxslots.get_config(name))}


def test_the_own_model_example_learns(tmp_path):
    config_file = write_example("docs/training/own-model.md", "blobs.py", tmp_path)
    jaxslots.train(jaxslots.get_config(config_file, {"steps": 300}), tmp_path / "run")
    assert logged(tmp_path / "run")[-1]["validation/loss"] < 0.3


def test_the_perceptual_loss_falls_along_its_gradient(tmp_path):
    step = runpy.run_path(write_example("docs/reference/python.md", "loss.py", tmp_path))["loss_and_gradient"]
    song = audio_io.read(jaxslots.example("song")).mono(16000)
    target, estimate = song[32000:48000].reshape(2, 1, -1, 1)
    loss, gradient = step(estimate, target)
    assert step(estimate - 1e-3 * gradient / np.linalg.norm(gradient), target)[0] < loss
    assert step(target, target)[0] == 0


def test_the_own_config_example_loads(tmp_path):
    config_file = write_example("docs/training/runs.md", "wide.py", tmp_path)
    assert jaxslots.get_config(f"{config_file}:tiny").model.slots == 10


def test_commands_have_flags_and_settings_that_exist(config_keys):
    for page in PAGES:
        for words in commands(page):
            args = arguments.parse(words)
            if getattr(args, "config", "").partition(":")[0] in config_files.shipped():
                jaxslots.get_config(args.config, args.overrides)
            else:  # The config is that of a run, or of a table's rows.
                assert args.overrides.keys() <= config_keys, (page, words)
    assert sum(len(commands(page)) for page in PAGES) > 50


def test_settings_named_in_prose_exist(config_keys):
    groups = "|".join({key.partition(".")[0] for key in config_keys if "." in key})
    for page in PAGES:
        for key in re.findall(rf"`((?:{groups})\.[\w.]+)[`=]", page.read_text()):
            assert key in config_keys or key.endswith(".py"), (page, key)


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in links(page):
            assert file.exists(), (page, file)
            assert not anchor or anchor in anchors(file), (page, file, anchor)


def test_the_readme_links_to_every_page():
    assert set(ROOT.glob("docs/**/*.md")) <= {file for file, _ in links(ROOT / "README.md")}


def test_pages_named_in_the_sources_exist():
    sources = [ROOT / "NOTICE", ROOT / "Makefile", *ROOT.glob("launch/*"), *ROOT.glob("notebooks/*.*")]
    for folder in ("jaxslots", "configs", "benchmarks", "examples"):
        sources += ROOT.glob(f"{folder}/**/*.py")
    for source in sources:
        for page in re.findall(r"docs/[\w/-]+\.md", source.read_text()):
            assert (ROOT / page).exists(), (source, page)


def test_every_public_name_is_documented():
    page = (ROOT / "docs/reference/python.md").read_text()
    for name in [*jaxslots.__all__, *jaxslots.nn.__all__, *jaxslots.networks.__all__]:
        assert re.search(rf"[`.]{name}\b", page), name


def test_the_augmentation_example_treats_each_example_by_its_own_key(tmp_path):
    augment = runpy.run_path(write_example("docs/reference/effects.md", "augment.py", tmp_path))[
        "augment_batch"
    ]
    noise = np.random.default_rng(0).normal(size=(2, 4410)).astype(np.float32)
    sounds = np.asarray(
        augment(jax.random.split(jax.random.key(0))[np.array([0, 1, 0])], np.stack([noise] * 3))
    )
    assert (sounds[0] == sounds[2]).all() and (sounds[0] != sounds[1]).any()
    assert np.abs(np.fft.rfft(sounds))[..., 801:].max() < 1e-3

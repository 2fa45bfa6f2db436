"""A stranger's weights file is refused with a reason, and before it can cost much."""

import json
import os

import numpy as np
import pytest
import safetensors.numpy

from jaxslots import api, pretrained
from jaxslots.errors import JaxslotsError
from jaxslots.training import export
from tests.helpers import mutations

TENSORS = {"params/a": np.ones(2, "f")}


def write(path, tensors=TENSORS, **settings):
    header = json.dumps({"format_version": 1, "task": "piano", **settings})
    safetensors.numpy.save_file(tensors, path, {"jaxslots": header})
    return path


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": {"blocks": 10**9}}, "model.blocks is 1,000,000,000, over the limit of 256"),
        ({"model": {"width": "1e12"}}, "model.width is 1,000,000,000,000, over"),
        ({"task": "jointist", "model": {"blocks": ["tp"] * 300}}, "model.blocks is 300, over"),
        ({"task": "jointist", "eval": {"refine_rounds": 10**9}}, "eval.refine_rounds is"),
        ({"model": json.loads('{"a":' * 500 + "1" + "}" * 500)}, "nested deeper"),
        ({"notes": "x" * 2**20}, "config's size"),
        ({"tensors": {"params": np.ones(2), "params/a/b": np.ones(2)}}, "not a whole weights file"),
    ],
)
def test_declared_sizes_have_limits(tmp_path, settings, cause):
    with pytest.raises(JaxslotsError, match=cause):
        api.load(write(tmp_path / "a", **settings))


@pytest.mark.parametrize(("limit", "cause"), [("MOST_BYTES", "size in bytes"), ("MOST_TENSORS", "tensors")])
def test_the_file_has_limits(monkeypatch, limit, cause):
    monkeypatch.setattr(export, limit, 10)
    with pytest.raises(JaxslotsError, match=f"{cause} is .* over the limit of 10"):
        export.read(pretrained.shipped()["chords"])


def test_whole_numbers_are_not_weights(tmp_path):
    with safetensors.safe_open(path := pretrained.shipped()["chords"], "numpy") as file:
        tensors = {name: array.astype(np.int8) for name, array in safetensors.numpy.load_file(path).items()}
        safetensors.numpy.save_file(tensors, tmp_path / "a", file.metadata())
    with pytest.raises(JaxslotsError, match="holds int8"):
        api.load(tmp_path / "a")


def test_damaged_files_are_refused_or_read_and_never_crash(tmp_path):
    whole, refused = write(path := tmp_path / "a").read_bytes(), 0
    for content in mutations(whole, int(os.environ.get("JAXSLOTS_FUZZ", 200))):
        path.write_bytes(content)
        try:
            export.read(path)
        except JaxslotsError as error:
            refused += str(path) in str(error)
    assert refused > 100


@pytest.mark.parametrize("name", pretrained.shipped())
def test_shipped_weights_pass_the_checks_that_loading_by_name_leaves_out(name):
    assert api.load(pretrained.shipped()[name]).config.data.path == ""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import jaxslots
from jaxslots import pretrained

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_module_config_and_data_file(tmp_path):
    source = tmp_path / "source"
    for folder in ("jaxslots", "configs"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    expected = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    expected = {name if name.startswith("jaxslots/") else f"jaxslots/{name}" for name in expected}
    for path in source.rglob("*.safetensors"):
        path.write_bytes(b"")  # Compressing them would take most of the time.
    for name in ("pyproject.toml", "README.md", "LICENSE", "NOTICE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        names, about = set(wheel.namelist()), f"jaxslots-{jaxslots.__version__}.dist-info/"
    assert {name for name in names if not name.startswith(about)} == expected
    assert {"jaxslots/py.typed", f"{about}licenses/LICENSE", f"{about}licenses/NOTICE"} <= names


def test_the_notice_credits_every_shipped_model():
    headings = {line.split(" (")[0] for line in (ROOT / "NOTICE").read_text().splitlines()}
    assert pretrained.shipped().keys() <= headings


def test_a_mistyped_example_is_refused():
    with pytest.raises(jaxslots.JaxslotsError, match="did you mean 'voices'"):
        jaxslots.example("voice")

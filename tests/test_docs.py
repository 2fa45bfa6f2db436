import re
import shlex
from pathlib import Path

import jaxslots
from jaxslots import config_files
from jaxslots.cli import arguments
from tests.helpers import logged

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("jaxslots/pretrained/*.md")]


def test_the_own_model_example_learns(tmp_path):
    source = re.search(
        r"```python\n(# blobs.py.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL
    )[1]
    (tmp_path / "blobs.py").write_text(source)
    jaxslots.train(jaxslots.get_config(tmp_path / "blobs.py", {"steps": 300}), tmp_path / "run")
    assert logged(tmp_path / "run")[-1]["validation/loss"] < 0.3


def test_commands_have_flags_and_settings_that_exist():
    text = "\n".join(page.read_text() for page in PAGES).replace("\\\n", "").replace(" ...\n", "\n")
    commands = re.findall(r"^(?:\.venv/bin/)?jaxslots (.*)", text, re.MULTILINE)
    assert len(commands) > 50
    for command in commands:
        args = arguments.parse(shlex.split(command, comments=True))
        if getattr(args, "config", "").partition(":")[0] in config_files.shipped():
            jaxslots.get_config(args.config, args.overrides)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
                ], anchor

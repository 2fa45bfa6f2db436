import re
from pathlib import Path

import jaxslots
from tests.helpers import logged

ROOT = Path(__file__).parents[1]


def test_the_own_model_example_learns(tmp_path):
    source = re.search(
        r"```python\n(# blobs.py.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL
    )[1]
    (tmp_path / "blobs.py").write_text(source)
    jaxslots.train(jaxslots.get_config(tmp_path / "blobs.py", {"steps": 300}), tmp_path / "run")
    assert logged(tmp_path / "run")[-1]["validation/loss"] < 0.3


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
                ], anchor

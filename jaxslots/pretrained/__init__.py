"""Shipped weights: `<name>.safetensors`, each with its model card `<name>.md`."""

from pathlib import Path


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.safetensors"))}


def summary(name: str) -> str:
    """The first sentence of the model card."""
    return shipped()[name].with_suffix(".md").read_text("utf-8").split("\n\n")[1].split(".")[0]

"""The settings of the `analysis` task, with their defaults and checks."""

from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.training.config import base_config, check_positive, check_range, check_unused

HEADS = ("downbeat", "chord", "key", "tagging")
INPUTS = {"audio": ("sound",), "rolls": ("rolls",), "hybrid": ("sound", "rolls")}
# RWC's genres of ten songs or more, and common instruments.
TAGS = (
    *("pop", "classical", "jazz", "world", "dance", "latin"),
    *("piano", "electric_piano", "organ", "acoustic_guitar", "electric_guitar", "bass", "violin", "strings"),
    *("voice", "trumpet", "brass", "saxophone", "flute", "synth_lead", "synth_pad", "drums"),
)
_MODEL = {
    **{"design": "fast", "heads": HEADS, "input": "audio", "tags": TAGS},
    **{"channels": 32, "width": 128, "depth": 3, "attention_heads": (8, 8)},
}


def default_config() -> ConfigDict:
    """Every setting, with its default."""
    config = base_config()
    config.data.update(name="annotated_midi", extra_paths=(), held_out=(0.05, 0.1), crop_seconds=20.48)
    config.data.update(soundfonts=(), renditions=4, rendition_seconds=28.0, held_out_seconds=90.0)
    config.data.update(transcriber="band", test_collection="", resident_mb=512)
    config.data.update(produced=0.0, note_paths=(), voice_paths=(), recording_paths=())
    config.augment = {"semitones": 2}
    config.model = _MODEL
    config.eval.update(steadiness=20.0, meters=(2, 3, 4), chord_change=4.0, tag_threshold=0.5)
    config.eval.detect_music = False
    return config


def check(config: ConfigDict) -> None:
    """Raises for settings that cannot work."""
    check_choice("data.name", config.data.name, catalogue.ANNOTATED_DATASETS)
    check_positive(config, "data.renditions")
    check_range(config, "data.rendition_seconds", 1, 600)
    check_range(config, "data.produced", 0, 1)
    if (config.data.note_paths or config.data.voice_paths) and not config.data.produced:
        raise JaxslotsError("data.note_paths and data.voice_paths are used only if data.produced is over 0")
    check_range(config, "augment.semitones", 0, 6)
    check_range(config, "eval.tag_threshold", 0, 1)
    if not config.eval.meters or not all(1 <= meter <= 12 for meter in config.eval.meters):
        raise JaxslotsError("eval.meters takes numbers of beats in a bar, from 1 to 12")
    _check_model(config)


def _check_model(config: ConfigDict) -> None:
    model = config.model
    check_choice("model.design", model.design, ("fast", "paper"))
    check_choice("model.input", model.input, INPUTS)
    for head in model.heads:
        check_choice("head", head, HEADS)
    for key in ("heads", "tags"):
        if not model[key] or len(set(model[key])) < len(model[key]):
            raise JaxslotsError(f"model.{key} must name one or more, each once")
    for key, low, high in (
        ("model.channels", 1, 1024),
        ("model.width", 2, 4096),
        ("data.crop_seconds", 0.5, 120),
    ):
        check_range(config, key, low, high)
    check_range(config, "model.depth", 1, 5 if model.design == "fast" else 48)
    if model.design == "fast":
        check_unused(config, default_config(), ["model.attention_heads"], is_paper=False)
        return
    if "tagging" in model.heads and len(model.heads) > 1:
        raise JaxslotsError(
            "the paper's tagger is a network of its own: model.heads cannot name it with others"
        )
    counts, widths = model.attention_heads, (model.channels, model.width)
    if len(counts) != 2 or any(
        count < 1 or width % count for count, width in zip(counts, widths, strict=True)
    ):
        raise JaxslotsError(
            "model.attention_heads takes two numbers, which divide model.channels and model.width"
        )

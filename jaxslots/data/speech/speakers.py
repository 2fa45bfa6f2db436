"""Utterances of single speakers, to be mixed on the fly: LibriSpeech, or any folder of speakers."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from jaxslots.data import report
from jaxslots.data import sources as source_files
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.speech.speech_builder import Recording, SpeechBuilder, read_sexes
from jaxslots.data.splits import SPLITS, split_by_name
from jaxslots.errors import JaxslotsError, warn_once

Places = dict[Path, tuple[str, str]]  # Each file's speaker, and the split that its folder names.

_SPLIT_NAMES = {"train": "train", "test": "test"} | dict.fromkeys(
    ("validation", "valid", "val", "dev"), "validation"
)
_LIBRISPEECH_SUBSET = re.compile(r"(train|dev|test)-(clean|other)(-\d+)?")
_LIBRISPEECH_FILE = re.compile(r"(\d+)-\d+-\d+")


class Speakers(SpeechBuilder):
    """Utterances, split by speaker."""

    settings = ("path", "held_out", "sources")

    def find(self, split: str, data: Settings) -> Identity:
        (folder,) = source_files.folders(data.path, (), "speakers, such as LibriSpeech")
        if not (paths := source_files.find_audio(folder)):
            raise JaxslotsError(f"data.path: {folder} holds no audio files")
        places = _in_splits(folder, paths) or _unsplit(paths)
        if loose := [path for path in paths if path not in places]:
            report.skip(f"{len(loose)} file(s) of no speaker or split, such as {loose[0]}")
        splits = _split_speakers(places, data.held_out, data.sources)
        recordings = [Recording((who,), (path,)) for path, (who, _) in places.items() if splits[who] == split]
        return self.take(recordings, read_sexes([_common(list(places))]))


def _common(paths: Sequence[Path]) -> Path:
    return Path(os.path.commonpath([path.parent for path in paths]))


def _speaker(path: Path, top: Path) -> str:
    if (numbered := _LIBRISPEECH_FILE.fullmatch(path.stem)) and numbered[1] == path.parent.parent.name:
        return numbered[1]
    if path.parent != top:
        return path.relative_to(top).parts[0]
    warn_once(f"{top} has no folders of speakers, so each file counts as a speaker of its own")
    return path.stem


def _in_splits(folder: Path, paths: Sequence[Path]) -> Places:
    """Of the files under a split's folder. Without a `train` beside it, `Dev` is just someone's name."""
    inside = {above for path in paths for above in path.parents[: len(path.parts) - len(folder.parts)]}
    with_train = {above.parent for above in inside if above.name.lower() == "train"}
    named = {above: above.name.lower() for above in inside if above.parent in with_train}
    named |= {above: found[1] for above in inside if (found := _LIBRISPEECH_SUBSET.fullmatch(above.name))}
    splits = {above: _SPLIT_NAMES[name] for above, name in named.items() if name in _SPLIT_NAMES}
    return {
        path: (_speaker(path, top), splits[top]) for path in paths for top in path.parents if top in splits
    }


def _unsplit(paths: Sequence[Path]) -> Places:
    """Speakers are the first folders in which the files differ. Loose files beside such folders are nobody's."""
    top = _common(paths)
    foldered = [path for path in paths if path.parent != top]
    if foldered and len(foldered) < len(paths):
        return _unsplit(foldered)
    return {path: (_speaker(path, top), "train") for path in paths}


def _split_speakers(places: Places, held_out: Sequence[float], least: int) -> dict[str, str]:
    """A speaker in several folders goes to the most held-out. A split with no folder is carved out of training."""
    splits = dict(sorted(places.values(), key=lambda pair: SPLITS.index(pair[1])))
    split_by_name([], held_out)  # Checks the shares.
    shares = [
        0 if split in splits.values() else share for split, share in zip(SPLITS[1:], held_out, strict=True)
    ]
    training = sorted(speaker for speaker, split in splits.items() if split == "train")
    return splits | dict(zip(training, split_by_name(training, shares, least), strict=True))

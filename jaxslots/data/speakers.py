"""Utterances of single speakers, to be mixed on the fly: LibriSpeech, or any folder of speakers."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.song import SPLITS
from jaxslots.data.song_builder import split_by_name
from jaxslots.data.speech_builder import Recording, SpeechBuilder, read_sexes
from jaxslots.errors import JaxslotsError

_SPLIT_FOLDER = re.compile(r"(train|validation|dev|test)(-(clean|other)(-\d+)?)?", re.IGNORECASE)
_LIBRISPEECH_FILE = re.compile(r"(\d+)-\d+-\d+")


class Speakers(SpeechBuilder):
    """Utterances, split by speaker."""

    def __init__(self, data_dir: files.PathLike, split: str, path: str, held_out: Sequence[float]) -> None:
        (folder,) = sources.folders(path, (), "speakers, such as LibriSpeech")
        if not (paths := sources.find(folder, sources.AUDIO_SUFFIXES)):
            raise JaxslotsError(f"data.path: {folder} holds no audio files")
        top = Path(os.path.commonpath([path.parent for path in paths]))
        placed = [_place(path.relative_to(top)) for path in paths]
        splits = _split_speakers(placed, held_out)
        recordings = [
            Recording((speaker,), (path,))
            for path, (speaker, _) in zip(paths, placed, strict=True)
            if splits[speaker] == split
        ]
        super().__init__(data_dir, split, recordings, read_sexes([top]))


def _place(path: Path) -> tuple[str, str]:
    """A file's speaker, and the split that its folder names."""
    parts, split = list(path.parts), "train"
    if len(parts) > 1 and (named := _SPLIT_FOLDER.fullmatch(parts[0])):
        parts, split = parts[1:], named[1].lower().replace("dev", "validation")
    if (numbered := _LIBRISPEECH_FILE.fullmatch(path.stem)) and numbered[1] in (
        *parts[:-1],
        parts[0].split("-")[0],
    ):
        return numbered[1], split
    return parts[0] if len(parts) > 1 else path.stem, split


def _split_speakers(placed: Sequence[tuple[str, str]], held_out: Sequence[float]) -> dict[str, str]:
    """A speaker in several folders goes to the most held-out. A split with no folder is carved out of training."""
    splits = dict(sorted(placed, key=lambda pair: SPLITS.index(pair[1])))
    split_by_name([], held_out)  # Checks the shares.
    shares = [
        0 if split in splits.values() else share for split, share in zip(SPLITS[1:], held_out, strict=True)
    ]
    training = sorted(speaker for speaker, split in splits.items() if split == "train")
    return splits | dict(zip(training, split_by_name(training, shares, least=2), strict=True))

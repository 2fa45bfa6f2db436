"""The whole pieces of MAPS, split by piano as in the denoise-then-demix paper."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxslots.data import sources
from jaxslots.data.builder import Settings
from jaxslots.data.piano import disklavier
from jaxslots.data.piano.recordings import RecordedPianoBuilder, read_labels, with_labels
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.music import similarity

_NAME = re.compile(r"MAPS_MUS-(?P<piece>.+)_(?P<piano>[^_]+)")
_VALIDATION_PIANOS = ("StbgTGd2", "AkPnStgb")  # The paper's; or in a copy without it, the same make.


class Maps(RecordedPianoBuilder):
    """MAPS's pieces. The Disklavier is the test, one software piano the validation, and the others the training."""

    settings = (*RecordedPianoBuilder.settings, "overlap", "validation_piano")

    def pieces(self, split: str, data: Settings) -> dict[Path, list[Path]]:
        found = recordings(data.path)
        splits = split_names([audio.stem for audio in found], data.overlap, data.validation_piano)
        pieces = {audio: labels for audio, labels in found.items() if splits.get(audio.stem) == split}
        if split == "test" or data.overlap:
            return pieces
        tested = disklavier_phrases(data.path)  # MAPS has some pieces under two names.
        return {audio: its for audio, its in pieces.items() if not similarity.is_among(_phrases(its), tested)}


def recordings(path: str, key: str = "data.path") -> dict[Path, list[Path]]:
    """Each of MAPS's whole pieces under `path`, with its files of notes. `key` names the setting in errors."""
    found = with_labels(sources.folders(path, (), "MAPS", key)[0], (".mid", ".txt", ".tsv"))
    if not (found := {audio: labels for audio, labels in found.items() if _NAME.fullmatch(audio.stem)}):
        raise JaxslotsError(
            f"{path} has no recordings named like MAPS_MUS-alb_se2_ENSTDkCl.wav; "
            "for other data, set data.name to piano_midi, maestro or own_piano"
        )
    return found


def split_names(names: Iterable[str], overlap: bool, validation_piano: str = "") -> dict[str, str]:
    """With `overlap` this is the paper's split All. Without, it is No Overlap, and some recordings are in no split."""
    parsed = {name: match for name in names if (match := _NAME.fullmatch(name))}
    software = sorted({match["piano"] for match in parsed.values()} - {*disklavier.PIANOS})
    if validation_piano:
        check_choice("data.validation_piano", validation_piano, software)
    choices = (validation_piano, *_VALIDATION_PIANOS, *software[1:][-1:])
    validation = next((piano for piano in choices if piano in software), None)
    splits = dict.fromkeys(disklavier.PIANOS, "test") | {validation: "validation"}
    return {
        name: splits.get(match["piano"], "train")
        for name, match in parsed.items()
        if overlap or match["piano"] in disklavier.PIANOS or not disklavier.is_its_piece(match["piece"])
    }


def disklavier_phrases(path: str) -> list[similarity.Phrases]:
    """The phrases of each Disklavier piece under `path`, by which copies of it are recognised."""
    found = recordings(path, "data.avoid_path")
    return [_phrases(labels) for audio, labels in found.items() if audio.stem.endswith(disklavier.PIANOS)]


def _phrases(labels: Sequence[Path]) -> similarity.Phrases:
    try:
        known = [notes for notes in read_labels(labels) if notes is not None]
    except JaxslotsError:  # Its own split reports it.
        known = []
    return similarity.phrases(known[0]) if known else frozenset()

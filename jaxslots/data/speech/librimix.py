"""A generated Libri2Mix or Libri3Mix tree (Cosentino et al., 2020)."""

import re
from pathlib import Path

from jaxslots.data import report
from jaxslots.data import sources as source_files
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.speech.speech_builder import Recording, SpeechBuilder, read_sexes
from jaxslots.data.splits import SPLITS
from jaxslots.errors import JaxslotsError

_SUBSETS = ("train-360", "train-100")
_DEEPEST = 4  # LibriMix/Libri2Mix/wav16k/min/test/s1, from the folder above them all.


class LibriMix(SpeechBuilder):
    """Clean mixtures, as their sources. Files are found by their folders, so stale paths in the tables do no harm."""

    settings = ("path", "subset", "sources")

    def find(self, split: str, data: Settings) -> Identity:
        (folder,) = source_files.folders(data.path, (), "a generated Libri2Mix or Libri3Mix")
        tree = _find_tree(folder, data.sources)
        if data.subset and not (tree / data.subset / "s1").is_dir():
            raise JaxslotsError(f"data.subset: {tree} has no {data.subset}")
        subset = data.subset or next((name for name in _SUBSETS if (tree / name).is_dir()), _SUBSETS[0])
        folders = [tree / name for name in (subset, "dev", "test")][SPLITS.index(split) :]
        if split != "validation" and not folders[0].is_dir():
            raise JaxslotsError(f"data.path: {tree} has no {folders[0].name}")
        own, *later = (_recordings(folder, data.sources) for folder in folders)
        held_out = {speaker for recordings in later for each in recordings for speaker in each.speakers}
        kept = [recording for recording in own if held_out.isdisjoint(recording.speakers)]
        if len(kept) < len(own):
            report.skip(f"{len(own) - len(kept)} of {folders[0]}: their speakers are held out")
        return self.take(kept, read_sexes([tree, tree.parent.parent]))


def _find_tree(folder: Path, sources: int) -> Path:
    """The folder of the splits. Of several, 16 kHz goes before 8 kHz, and `min` before `max`."""
    firsts = [first for depth in range(_DEEPEST + 1) for first in folder.glob("*/" * (depth + 1) + "s1")]
    counts = {first.parent.parent: len(list(first.parent.glob("s[1-9]"))) for first in firsts}
    if not counts:
        raise JaxslotsError(
            f"data.path: {folder} holds no LibriMix tree, with folders such as wav16k/min/test/s1"
        )
    if not (fitting := [tree for tree, count in counts.items() if count == sources]):
        found = min(counts.values())
        raise JaxslotsError(
            f"the mixtures in {folder} have {found} sources; set --config.data.sources={found}"
        )
    return min(fitting, key=lambda tree: (tree.parent.name == "wav8k", tree.name == "max", tree))


def _recordings(folder: Path, sources: int) -> list[Recording]:
    found = []
    for first in source_files.find_audio(folder / "s1"):
        speakers = re.findall(r"(\d+)-\d+-\d+", first.stem)
        if len(speakers) != sources:
            speakers = [f"{folder.name}-{first.stem}-{number}" for number in range(sources)]
        paths = tuple(folder / f"s{number + 1}" / first.name for number in range(sources))
        found.append(Recording(tuple(speakers), paths))
    return found

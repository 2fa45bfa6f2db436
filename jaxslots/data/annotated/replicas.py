"""Recordings that a collection holds twice, under different names."""

from collections.abc import Sequence
from pathlib import Path

from jaxslots.data import sources

# Found by Bob Sturm, and listed in CPJKU/BallroomAnnotations. Nine of the pairs differ in their bytes.
_BALLROOM = {
    "Albums-Chrisanne2-12": "Albums-AnaBelen_Veneo-11",
    "Albums-Fire-09": "Albums-Fire-08",
    "Albums-Latin_Jam2-13": "Albums-Latin_Jam2-05",
    "Media-104705": "Albums-Secret_Garden-01",
    "Albums-AnaBelen_Veneo-15": "Albums-AnaBelen_Veneo-03",
    "Albums-Ballroom_Magic-18": "Albums-Ballroom_Magic-03",
    "Albums-Latin_Jam-13": "Albums-Latin_Jam-04",
    "Albums-Latin_Jam-14": "Albums-Latin_Jam-08",
    "Albums-Latin_Jam-15": "Albums-Latin_Jam-06",
    "Albums-Latin_Jam2-14": "Albums-Latin_Jam2-02",
    "Albums-Latin_Jam2-15": "Albums-Latin_Jam2-07",
    "Media-103414": "Albums-Latin_Jam3-02",
    "Media-103415": "Media-103402",
}
# The splits in which a replica outranks a split's own copy. Training never changes, so that a run resumes.
_OUTRANKED_BY = {"test": ("train",), "validation": ("train", "test")}


def cross_split_duplicates(paths: Sequence[Path], splits: Sequence[str], split: str) -> set[Path]:
    """The files of `split` that must not be scored, since a split that outranks it has the same recording."""
    if split not in _OUTRANKED_BY:
        return set()
    placed = list(zip(paths, splits, strict=True))
    elsewhere = {_recording(path) for path, its in placed if its in _OUTRANKED_BY[split]}
    return {path for path, its in placed if its == split and _recording(path) in elsewhere}


def _recording(path: Path) -> str:
    if path.stem in _BALLROOM or path.stem in _BALLROOM.values():
        return _BALLROOM.get(path.stem, path.stem)
    return sources.quick_digest(path) or str(path)

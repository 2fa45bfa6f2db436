"""The chords of the MusicSlots paper, and their splits."""

import hashlib
import itertools
import json
import urllib.request
from collections.abc import Iterable, Mapping

import numpy as np

from jaxslots.errors import JaxslotsError, first_line, parsing
from jaxslots.io import files
from jaxslots.music.bank import PAPER_PITCHES

Chord = tuple[int, ...]
Splits = dict[str, list[Chord]]

JSB_FILE = "jsb-chorales-quarter.json"
JSB_URL = f"https://raw.githubusercontent.com/czhuang/JSB-Chorales-dataset/master/{JSB_FILE}"
JSB_SHA256 = "2db9329f1881a1d3f49703ec556bf1d6f84b4f6c1d702c156536e93cf31e1c91"

# Chords of each size in train, validation and test: the paper's Tables 3 and 4.
JSB_COUNTS = {2: (10, 1, 1), 3: (270, 85, 43), 4: (1910, 540, 271)}
JAZZNET_COUNTS = {2: (530, 124, 0), 3: (544, 145, 0), 4: (0, 0, 884)}
# Table 5's 19719 and 2826 are nine times 2191 and 314: one chord has moved from test to train.
JSB_MULTI_COUNTS = {**JSB_COUNTS, 4: (1911, 540, 270)}

_DYADS = [(interval,) for interval in range(1, 13)]
_TRIADS = [(4, 3), (3, 4), (4, 4), (3, 3), (2, 5), (5, 2)]
_TETRADS = [(4, 3, 4), (3, 4, 3), (3, 3, 4), (3, 3, 3), (4, 3, 3), (4, 3, 2)]


def jazznet_chords() -> list[Chord]:
    """Every inversion of each JazzNet chord on every root, where it fits between C2 and C7."""
    chords = set()
    for root, intervals in itertools.product(range(24, 109), [*_DYADS, *_TRIADS, *_TETRADS]):
        pitches = list(itertools.accumulate(intervals, initial=root))
        for raised in range(1 if intervals == (12,) else len(pitches)):
            chords.add(tuple(sorted(pitches[raised:] + [pitch + 12 for pitch in pitches[:raised]])))
    return sorted(chord for chord in chords if all(pitch in PAPER_PITCHES for pitch in chord))


def jsb_chords(path: str, download: bool) -> list[Chord]:
    """The distinct chords of two or more notes in the public file, or in the folder that holds it."""
    file = files.resolve(path) if path else _downloaded_jsb(download)
    if file.is_dir():
        file /= JSB_FILE
    if not file.exists():
        raise JaxslotsError(f"data.path: {file} does not exist")
    with parsing(f"{file}: not in the layout of {JSB_FILE}"):
        chorales = itertools.chain.from_iterable(json.loads(files.read_text(file)).values())
        chords = {tuple(sorted({int(pitch) for pitch in chord})) for chorale in chorales for chord in chorale}
    if any(len(chord) > max(JSB_COUNTS) for chord in chords):
        raise JaxslotsError(f"{file}: it has chords of more than {max(JSB_COUNTS)} notes")
    return sorted(chord for chord in chords if len(chord) > 1)


def _downloaded_jsb(download: bool) -> "files.epath.Path":
    file = files.resolve(files.cache_dir() / "downloads" / JSB_FILE)
    if file.exists():
        return file
    if not download:
        raise JaxslotsError(
            f"the JSB data sets need {JSB_FILE}: give --config.data.path=FILE, "
            "or --config.data.download=True to fetch it"
        )
    try:
        with urllib.request.urlopen(JSB_URL, timeout=60) as response:
            content = response.read()
    except OSError as error:
        raise JaxslotsError(f"cannot download {JSB_URL}: {first_line(error)}") from error
    if hashlib.sha256(content).hexdigest() != JSB_SHA256:
        raise JaxslotsError(f"{JSB_URL} is not the expected file: its checksum differs")
    files.write_bytes(file, content)
    return file


def split_chords(chords: Iterable[Chord], counts: Mapping[int, tuple[int, int, int]]) -> Splits:
    """Deals out the chords of each size in the proportions of `counts`, the same way every time."""
    splits: Splits = {"train": [], "validation": [], "test": []}
    shuffled = sorted(chords, key=stable_hash)
    for size, shares in counts.items():
        group = [chord for chord in shuffled if len(chord) == size]
        ends = np.round(np.cumsum((0, *shares)) * len(group) / sum(shares)).astype(int)
        for split, (start, end) in zip(splits.values(), itertools.pairwise(ends), strict=True):
            split += group[start:end]
    return splits


def stable_hash(item: object) -> bytes:
    """A sort key that shuffles alike under every version of Python and NumPy."""
    return hashlib.sha256(repr(item).encode()).digest()

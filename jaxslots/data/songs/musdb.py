"""MUSDB18 (Rafii et al., 2017): train/ and test/, with a .stem.mp4 or, in HQ, a folder of four stems for each song."""

from pathlib import Path

from jaxslots.data import sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.songs.song import Song, read_stems
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import find_class

STEMS = ("vocals", "drums", "bass", "other")
# The songs of train/ that the `musdb` package holds out.
VALIDATION_SONGS = (
    "ANiMAL - Rockshow",
    "Actions - One Minute Smile",
    "Alexander Ross - Goodbye Bolero",
    "Clara Berry And Wooldog - Waltz For My Victims",
    "Fergessen - Nos Palpitants",
    "James May - On The Line",
    "Johnny Lokke - Promises & Lies",
    "Leaf - Summerghost",
    "Meaxic - Take A Step",
    "Patrick Talbot - A Reason To Leave",
    "Skelpolu - Human Mistakes",
    "Traffic Experiment - Sirens",
    "Triviul - Angelsaint",
    "Young Griffo - Pennies",
)


def find_songs(root: Path) -> dict[str, dict[str, Path]]:
    """The files of each song's stems, by names such as "train/Artist - Title". Empty for a folder of another layout."""
    songs: dict[str, dict[str, Path]] = {}
    for subset in ("train", "test"):
        for file in sources.find_audio(root / subset) if (root / subset).is_dir() else ():
            if file.stem in STEMS and file.parent.parent == root / subset:
                songs.setdefault(f"{subset}/{file.parent.name}", {})[file.stem] = file
            elif file.name.endswith(sources.STEM_FILE) and file.parent == root / subset:
                name = f"{subset}/{file.name.removesuffix(sources.STEM_FILE)}"
                songs.setdefault(name, {stem: file / stem for stem in STEMS})
    return songs if any(len(stems) == len(STEMS) for stems in songs.values()) else {}


def split_of(name: str) -> str:
    """The split of a song that `find_songs` has named."""
    subset, title = name.split("/")
    return "validation" if subset == "train" and title in VALIDATION_SONGS else subset


def stem_files(name: str, stems: dict[str, Path]) -> dict[Path, int]:
    """Each with its instrument class; "other" has none. Raises JaxslotsError if one is missing."""
    if missing := [stem for stem in STEMS if stem not in stems]:
        raise JaxslotsError(f"{name}: it lacks {' and '.join(f'{stem}.wav' for stem in missing)}")
    return {stems[stem]: find_class(stem) for stem in STEMS}


class Musdb(SongBuilder):
    """MUSDB18. Its songs have stems and no notes."""

    settings = ("path",)

    def find(self, split: str, data: Settings) -> Identity:
        (root,) = sources.folders(data.path, (), "MUSDB18")
        if not (songs := find_songs(root)):
            raise JaxslotsError(
                f"data.path: {data.path} has no train/SONG/ or test/SONG/ with vocals.wav, drums.wav, bass.wav and "
                "other.wav, and no train/SONG.stem.mp4"
            )
        songs = {name: stems for name, stems in songs.items() if split_of(name) == split}
        self.items, self.read = list(songs.items()), _read
        digests = {name: [*map(sources.quick_digest, stems.values())] for name, stems in songs.items()}
        return {"songs": digests}


def _read(song: tuple[str, dict[str, Path]]) -> Song:
    return Song(song[0], read_stems([(its, file) for file, its in stem_files(*song).items()]), None)

"""Sorts a user's folder into songs: single recordings and sets of stems, each with its MIDI files."""

import collections
import os
import re
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots.data import pairing, report, sources
from jaxslots.data.songs import moisesdb
from jaxslots.music import stem_names
from jaxslots.music.instruments import NO_INSTRUMENT
from jaxslots.music.stem_names import StemName


class SongFiles(NamedTuple):
    """One song's recording or stems, and its MIDI files."""

    name: str  # The path, under the data's folder, of the song's folder or of its audio less the extension.
    audio: dict[Path, StemName]
    midis: list[Path]
    mixes: Sequence[Path] = ()  # Files among its stems that are named as the mix, and are not read.


class _Stems(NamedTuple):
    path: Path  # Its folder; or in a folder of several songs, the start of its files' names.
    audio: dict[Path, StemName]
    midis: list[Path]  # Those beside it.

    @property
    def title(self) -> str:
        return pairing.song_folder(self.path).name

    @property
    def stand_in(self) -> Path:
        """The name that it would have as one recording, by which MIDI files in other folders find it."""
        return pairing.song_folder(self.path) / f"{self.title}.stems"


def find(root: Path) -> list[SongFiles]:
    """The songs under a folder that have MIDI or named stems, in order. Every other file is reported."""
    recordings = sources.find_audio(root, one_format=True)
    midis = sources.find(root, sources.MIDI_SUFFIXES)
    midi_names = collections.Counter(pairing.plain(midi.stem) for midi in midis)
    sets = [
        _Stems(path, {file: StemName(instrument, "") for file, instrument in tracks.items()}, [])
        for path, tracks in moisesdb.find_songs(recordings).items()
    ]
    taken = {file for stems in sets for file in stems.audio}
    audio_in = sources.by_folder([its for its in recordings if its not in taken])
    midis_in = sources.by_folder(midis)
    sets += [
        stems
        for folder, audio in audio_in.items()
        for stems in _stem_sets(folder, audio, midis_in[folder], midi_names)
    ]
    taken = {file for stems in sets for file in stems.audio}
    loose = [file for file in recordings if file not in taken and file.parent != root]
    # With a MIDI file each, piano/01.wav and violin/01.wav are two songs.
    loose = [file for file in loose if not midis_in[file.parent] and midi_names[pairing.plain(file.stem)] < 2]
    sets += _sets_by_folder(loose)
    taken = {file for stems in sets for file in (*stems.audio, *stems.midis)}
    singles = _without_mixes([file for file in recordings if file not in taken], sets)
    wanting = [*singles, *(stems.stand_in for stems in sets if not stems.midis)]
    paired = pairing.pair(wanting, [midi for midi in midis if midi not in taken])
    songs = [_stem_song(root, stems, stems.midis or paired[stems.stand_in]) for stems in sets]
    for file in singles:
        if paired[file]:
            audio = {file: StemName(NO_INSTRUMENT, "")}
            songs.append(
                SongFiles(sources.name_under(root, file), audio, pairing.first_of(file, paired[file]))
            )
        else:
            report.skip(
                f"{file}: there is no MIDI file of that name, and it is not in a folder of named stems"
            )
    order = {file: place for place, file in enumerate(recordings)}
    return sorted(songs, key=lambda song: order[next(iter(song.audio))])


def _without_mixes(recordings: list[Path], sets: list[_Stems]) -> list[Path]:
    """Less the mixes that lie apart from their stems, as song/mix.wav above song/stems, or mixes/song.wav."""
    stems_below = {stems.path.parent for stems in sets if pairing.song_folder(stems.path) != stems.path}
    titles = {stems.title for stems in sets}
    kept = []
    for file in recordings:
        is_above = file.parent in stems_below and _is_mixture(file, file.parent.name)
        is_among_mixes = file.stem in titles and stem_names.parse(file.parent.name).is_mixture
        if is_above or is_among_mixes:
            _report_mixture(file)
        else:
            kept.append(file)
    return kept


def _sets_by_folder(recordings: list[Path]) -> list[_Stems]:
    """Songs whose stems lie in a folder for each instrument, as bass/song.wav and vocals/song.wav do."""
    songs: dict[Path, dict[Path, StemName]] = collections.defaultdict(dict)
    for file in recordings:
        name = stem_names.parse(file.parent.name)
        is_instrument = name.instrument != NO_INSTRUMENT and not name.title
        if is_instrument or stem_names.is_accompaniment(file.parent.name):
            songs[file.parent.parent / file.stem][file] = name
    return [
        _Stems(path, audio, [])
        for path, audio in songs.items()
        if len({name.instrument for name in audio.values()}) > 1
    ]


def _stem_sets(
    folder: Path, audio: list[Path], midis: list[Path], midi_names: Container[str]
) -> Iterator[_Stems]:
    """The song whose stems a folder holds; or several, as with a_bass.wav and b_bass.wav; or none."""
    prefix = _common_prefix(audio)
    names = {file: stem_names.parse(file.stem, prefix or pairing.song_folder(folder).name) for file in audio}
    groups = _by_prefix(names)
    if len(groups) > 1:
        for title, members in groups.items():
            own = [midi for midi in midis if _starts_with(midi, title)]
            yield _Stems(folder / title, {file: stem_names.parse(file.stem, title) for file in members}, own)
        return
    named = {file: name for file, name in names.items() if name.instrument != NO_INSTRUMENT}
    # "Piano Man.wav" with its MIDI is a song, and so are piano_1.wav and piano_2.wav with theirs.
    with_midi = {file for file in audio if pairing.plain(file.stem) in midi_names}
    sure = {name.instrument for name in named.values() if not name.title}
    likely = {name.instrument for file, name in named.items() if file not in with_midi}
    fewest = 2 if len(with_midi) > 1 or len(midis) > 1 else 1
    has_accompaniment = any(
        stem_names.is_accompaniment(file.stem) for file in {*audio} - {*named} - with_midi
    )
    if len(sure) >= fewest or len(likely) + has_accompaniment > 1:
        yield _Stems(folder, names, midis)


def _common_prefix(audio: Sequence[Path]) -> str:
    """The song's name, if every file starts with it, and instruments are named after it."""
    if len(audio) < 2:
        return ""
    start = os.path.commonprefix([file.stem + " " for file in audio])  # noqa: RUF071
    prefix = re.sub(r"[^\W_]+$", "", start)
    names = (stem_names.parse(file.stem[len(prefix) :]) for file in audio)
    return prefix if any(name.instrument != NO_INSTRUMENT for name in names) else ""


def _starts_with(file: Path, title: str) -> bool:
    return file.stem.startswith(title) and not file.stem[len(title) :][:1].isalnum()


def _by_prefix(names: dict[Path, StemName]) -> dict[str, list[Path]]:
    """Files by the song's name at their start, for each name that is followed by several instruments."""
    instruments = collections.defaultdict(set)
    for file in names:
        for gap in re.finditer(r"[\W_]+", file.stem):
            title, rest = file.stem[: gap.start()], stem_names.parse(file.stem[gap.end() :])
            ends_in_instrument = rest.instrument != NO_INSTRUMENT and not rest.title
            if title and ends_in_instrument and not stem_names.is_about_a_stem(title):
                instruments[title].add(rest.instrument)
    titles = sorted((title for title, found in instruments.items() if len(found) > 1), key=len, reverse=True)
    groups = collections.defaultdict(list)
    for file in names:
        if title := next((title for title in titles if _starts_with(file, title)), ""):
            groups[title].append(file)
    return groups


def _is_mixture(file: Path, *titles: str) -> bool:
    named_as_the_song = pairing.plain(file.stem) in map(pairing.plain, titles)
    return named_as_the_song or any(stem_names.parse(file.stem, title).is_mixture for title in titles)


def _report_mixture(file: Path) -> None:
    report.skip(f"{file}: by its name it is the mix, which is made from the stems")


def _stem_song(root: Path, stems: _Stems, midis: list[Path]) -> SongFiles:
    """Without the files of the whole song: its mix, and its MIDI where each stem has its own."""
    titles = [stems.title, *(midi.stem for midi in midis if len(midis) == 1)]
    audio = {}
    for file, name in stems.audio.items():
        is_vague = name.instrument == NO_INSTRUMENT or bool(name.title)
        has_neighbours = sum(other.parent == file.parent for other in stems.audio) > 1
        if name.is_mixture or (is_vague and has_neighbours and _is_mixture(file, *titles)):
            _report_mixture(file)
        else:
            audio[file] = name
    parts = [midi for midi in midis if not _is_mixture(midi, stems.title)] or midis[:1]
    for midi in midis:
        if midi not in parts:
            report.skip(
                f"{midi}: by its name it is of the whole song, whose notes come from the other MIDI files"
            )
    audio = audio or stems.audio
    mixes = [file for file in stems.audio if file not in audio]
    place = Path(os.path.relpath(stems.path, root))  # A song of MoisesDB, renamed, may be the root itself.
    return SongFiles(place.as_posix(), audio, sorted(parts), mixes)

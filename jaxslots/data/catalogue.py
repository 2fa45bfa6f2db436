"""The data sets by name. This module is light: TFDS is imported only when one is opened."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxslots.errors import JaxslotsError, check_choice, warn_once
from jaxslots.io import files

if TYPE_CHECKING:
    from jaxslots.data.builder import PreparedDataset


class Entry(NamedTuple):
    """A data set's builder, or its `module.Class` under `jaxslots.data`, and its line in `jaxslots list`."""

    builder: "str | type[PreparedDataset]"
    settings: tuple[str, ...]  # The keys of `config.data` that the builder takes.
    summary: str


_JAZZNET, _JSB = ("bank",), ("bank", "path", "download")
CHORD_DATASETS = {
    "jazznet_multi": Entry(
        "chords.chord_builder.JazznetMulti", _JAZZNET, "JazzNet's chords on piano, violin and flute"
    ),
    "jazznet_single": Entry("chords.chord_builder.JazznetSingle", _JAZZNET, "JazzNet's chords on piano"),
    "jazznet_tiny": Entry(
        "chords.chord_builder.JazznetTiny", _JAZZNET, "a few hundred chords of jazznet_multi"
    ),
    "jsb_multi": Entry(
        "chords.chord_builder.JsbMulti", _JSB, "Bach's chords on piano, violin and flute; needs data.path"
    ),
    "jsb_single": Entry("chords.chord_builder.JsbSingle", _JSB, "Bach's chords on piano; needs data.path"),
    "varied_chords": Entry(
        "chords.varied_chords.VariedChords",
        ("path", "soundfonts", "synthetic_notes", "chords"),
        "random chords of SoundFont, synthetic and recorded notes",
    ),
}

_FOLDERS = ("path", "extra_paths", "held_out", "pedal")
_RENDERING = ("soundfonts", "renditions", "rendition_seconds", "held_out_seconds")
SONG_DATASETS = {
    "midi_songs": Entry(
        "songs.midi_songs.MidiSongs",
        (*_FOLDERS, *_RENDERING, "note_paths", "expression"),
        "MIDI files, rendered to stems; needs data.path",
    ),
    "own_songs": Entry(
        "songs.own_songs.OwnSongs", _FOLDERS, "your audio with MIDI, or stems; needs data.path"
    ),
    "slakh": Entry(
        "songs.slakh.Slakh",
        ("path", "held_out", "pedal", "lower_bass"),
        "Slakh2100, original or redux, or BabySlakh; needs data.path",
    ),
    "musdb": Entry("songs.musdb.Musdb", ("path",), "MUSDB18-HQ; needs data.path"),
    "toy_songs": Entry("songs.toy_songs.ToySongs", (), "a few made-up songs of bass, piano, flute and drums"),
}
SINGING_DATASETS = {
    "sung_songs": Entry(
        "singing.sung_songs.SungSongs",
        (
            *("path", "extra_paths", "held_out", "validation_singers", "test_singers"),
            *("speech_paths", "backing_paths", "midi_paths", "note_paths", "soundfonts"),
        ),
        "songs with a voice stem, such as MUSDB18-HQ or MIR-1K; needs data.path",
    ),
    "toy_singers": Entry("singing.toy_singers.ToySingers", (), "made-up voices over made-up songs"),
}
SPEECH_DATASETS = {
    "speakers": Entry(
        "speech.speakers.Speakers",
        ("path", "held_out", "sources"),
        "LibriSpeech, or any folder of speakers; needs data.path",
    ),
    "librimix": Entry(
        "speech.librimix.LibriMix", ("path", "subset", "sources"), "Libri2Mix or Libri3Mix; needs data.path"
    ),
    "toy_speakers": Entry("speech.toy_speakers.ToySpeakers", (), "a few made-up voices"),
}
_PAIRING = ("canonical", "pedal")
_PLAYING = ("soundfonts", "note_paths", "renditions", "rendition_seconds")
PIANO_DATASETS = {
    "maps": Entry(
        "piano.maps.Maps",
        ("path", "overlap", "validation_piano", *_PAIRING),
        "the pieces of MAPS, with the Disklavier as the test; needs data.path",
    ),
    "maestro": Entry("piano.maestro.Maestro", ("path", *_PAIRING), "MAESTRO; needs data.path"),
    "piano_midi": Entry(
        "piano.piano_midi.PianoMidi",
        ("path", "midi_paths", "held_out", "avoid_path", *_PLAYING, *_PAIRING),
        "MIDI files, played on many pianos; needs data.path",
    ),
    "own_piano": Entry(
        "piano.own_piano.OwnPiano",
        ("path", "held_out", *_PAIRING),
        "your piano recordings with MIDI; needs data.path",
    ),
    "toy_piano": Entry("piano.toy_piano.ToyPiano", ("pedal",), "a few made-up pieces on made-up pianos"),
}
_ANNOTATED = ("path", "extra_paths", "held_out")
ANNOTATED_DATASETS = {
    "annotated_midi": Entry(
        "annotated.annotated_midi.AnnotatedMidi",
        (*_ANNOTATED, *_RENDERING, "produced", "note_paths", "voice_paths", "recording_paths"),
        "MIDI files with beats, chords, keys or tags, rendered; needs data.path",
    ),
    "annotated_audio": Entry(
        "annotated.annotated_audio.AnnotatedAudio",
        _ANNOTATED,
        "recordings with beats, chords, keys or tags; needs data.path",
    ),
    "magnatagatune": Entry(
        "annotated.magnatagatune.MagnaTagATune", ("path",), "MagnaTagATune; needs data.path"
    ),
    "toy_tunes": Entry(
        "annotated.toy_tunes.ToyTunes", (), "a few made-up tunes with beats, chords, keys and tags"
    ),
}
# By the folder of `jaxslots.data` that holds the kind's builders.
_KINDS = {
    **{"chords": CHORD_DATASETS, "songs": SONG_DATASETS, "singing": SINGING_DATASETS},
    **{"speech": SPEECH_DATASETS, "piano": PIANO_DATASETS, "annotated": ANNOTATED_DATASETS},
}
DATASETS = {name: entry for kind in _KINDS.values() for name, entry in kind.items()}


def dataset(name: str) -> Callable[[type], type]:
    """Decorates a builder of your own, so that `data.name` can choose it for the tasks of its base class's kind.

    Its constructor's keyword-only arguments are given the settings of `config.data` that have their names.
    """

    def register(builder: Any) -> type:
        folders = (
            base.__module__.removeprefix("jaxslots.data.").partition(".")[0] for base in builder.__mro__[1:]
        )
        if (kind := next((_KINDS[folder] for folder in folders if folder in _KINDS), None)) is None:
            raise JaxslotsError(
                f"the data set {name} must subclass the builder of its kind, such as SongBuilder"
            )
        if not re.fullmatch("[a-z][a-z0-9_]*", name) or (
            name in DATASETS and isinstance(DATASETS[name].builder, str)
        ):
            raise JaxslotsError(
                f"a data set needs a new name of lower-case letters, digits and _, not {name!r}"
            )
        builder.name, summary = name, (builder.__doc__ or "your own").strip().splitlines()[0]
        kind[name] = DATASETS[name] = Entry(
            builder, tuple(inspect.getfullargspec(builder.__init__).kwonlyargs), summary
        )
        return builder

    return register


def open_dataset(settings: Mapping[str, Any], *arguments: Any) -> "PreparedDataset":
    """The data set that `config.data` describes, built first if need be. Without its sources, it is
    the one that was prepared in `data.dir` with the same settings.

    All but chords take a split as their argument, and piano and annotated songs then a sample rate.
    """
    check_choice("data.name", settings["name"], DATASETS)
    entry = DATASETS[settings["name"]]
    if settings["path"] and "path" not in entry.settings:
        raise JaxslotsError(f"{settings['name']} reads no data.path; did you mean to set data.name?")
    from jaxslots.data import manifests, report

    if missing := [key for key in entry.settings if key not in settings]:
        raise JaxslotsError(
            f"{settings['name']} takes data.{missing[0]}, which is not a setting of this task"
        )
    builder_class: Any = entry.builder
    if isinstance(builder_class, str):
        builder_class = pkgutil.resolve_name(f"jaxslots.data.{builder_class}")
    root, keywords = files.data_dir(settings["dir"]), {key: settings[key] for key in entry.settings}
    request = manifests.make_request(settings["name"], arguments, keywords)
    try:
        with report.collected() as notices:
            builder = builder_class(root, *arguments, **keywords)
    except JaxslotsError as error:
        report.show(notices, briefly=True)
        # The default `data.dir` holds whatever this user has built, so there a source has to be named.
        if not (settings["dir"] or settings["path"] or settings.get("bank")) or not manifests.lacks_sources(
            request
        ):
            raise
        if (manifest := manifests.find(root, request)) is None:
            if not settings["dir"]:
                raise
            raise JaxslotsError(f"{error}; nor does {root} hold such a {request.name}, prepared") from error
        if settings["path"]:
            warn_once(f"using the data that was prepared in {root}, since {error}")
        builder = builder_class.reopen(root, manifest.fingerprint, manifest.attributes)
        report.show(builder.notices(), briefly=True)
        return builder
    report.show(notices, briefly=True)
    builder.prepare()
    report.show(builder.notices(), briefly=True)
    if "path" in keywords or any(request.sources.values()):
        manifests.write(root, manifests.Manifest(request, builder.folder_name, builder.attributes))
    return builder

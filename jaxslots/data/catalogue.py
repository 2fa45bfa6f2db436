"""The data sets by name. This module is light: TFDS is imported only when one is opened."""

import contextlib
import contextvars
import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxslots.errors import JaxslotsError, check_choice, warn_once
from jaxslots.io import files

if TYPE_CHECKING:
    from jaxslots.data.builder import PreparedDataset
    from jaxslots.data.manifests import Request

Opened = list[tuple["Request", "PreparedDataset"]]

_opened: contextvars.ContextVar[Opened | None] = contextvars.ContextVar("opened", default=None)


class Entry(NamedTuple):
    """A data set's `module.Class` in its kind's folder, unless it is in OWN, and its line in `jaxslots list`."""

    builder: str
    summary: str


CHORD_DATASETS = {
    "jazznet_multi": Entry("chord_builder.JazznetMulti", "JazzNet's chords on piano, violin and flute"),
    "jazznet_single": Entry("chord_builder.JazznetSingle", "JazzNet's chords on piano"),
    "jazznet_tiny": Entry("chord_builder.JazznetTiny", "a few hundred chords of jazznet_multi"),
    "jsb_multi": Entry("chord_builder.JsbMulti", "Bach's chorales on piano, violin and flute"),
    "jsb_single": Entry("chord_builder.JsbSingle", "Bach's chorales on piano"),
    "varied_chords": Entry("varied_chords.VariedChords", "chords of SoundFont, synthetic and your notes"),
}
SONG_DATASETS = {
    "midi_songs": Entry("midi_songs.MidiSongs", "your MIDI files, rendered to stems"),
    "midi_scores": Entry("midi_scores.MidiScores", "your MIDI files, played in the step by the sampler"),
    "own_songs": Entry("own_songs.OwnSongs", "your audio with MIDI, or stems"),
    "slakh": Entry("slakh.Slakh", "Slakh2100, original or redux, or BabySlakh"),
    "musdb": Entry("musdb.Musdb", "MUSDB18 or MUSDB18-HQ"),
    "toy_songs": Entry("toy_songs.ToySongs", "a few made-up songs of bass, piano, flute and drums"),
    "toy_scores": Entry("midi_scores.ToyScores", "the same, played by the sampler"),
}
SINGING_DATASETS = {
    "sung_songs": Entry("sung_songs.SungSongs", "songs with a voice stem, such as MUSDB18-HQ or MIR-1K"),
    "toy_singers": Entry("toy_singers.ToySingers", "made-up voices over made-up songs"),
}
STEM_DATASETS = {
    "stem_songs": Entry("stem_songs.StemSongs", "stems in stereo: MUSDB18, MoisesDB or your own"),
    "toy_stems": Entry("toy_stems.ToyStems", "made-up voices, drums, bass and keys in stereo"),
}
SPEECH_DATASETS = {
    "speakers": Entry("speakers.Speakers", "LibriSpeech, or any folder of speakers"),
    "librimix": Entry("librimix.LibriMix", "Libri2Mix or Libri3Mix"),
    "toy_speakers": Entry("toy_speakers.ToySpeakers", "a few made-up voices"),
}
PIANO_DATASETS = {
    "maps": Entry("maps.Maps", "the pieces of MAPS, with the Disklavier as the test"),
    "maestro": Entry("recordings.Maestro", "MAESTRO"),
    "piano_midi": Entry("piano_midi.PianoMidi", "your MIDI files, played on many pianos"),
    "own_piano": Entry("recordings.OwnPiano", "your piano recordings with MIDI"),
    "toy_piano": Entry("toy_piano.ToyPiano", "a few made-up pieces on made-up pianos"),
}
ANNOTATED_DATASETS = {
    "annotated_midi": Entry("annotated_midi.AnnotatedMidi", "MIDI files with beats, chords, keys or tags"),
    "annotated_audio": Entry("annotated_audio.AnnotatedAudio", "recordings with beats, chords, keys or tags"),
    "magnatagatune": Entry("magnatagatune.MagnaTagATune", "MagnaTagATune"),
    "toy_tunes": Entry("toy_tunes.ToyTunes", "a few made-up tunes with beats, chords, keys and tags"),
}
# By the folder of `jaxslots.data` that holds the kind's builders.
KINDS = {
    **{"chords": CHORD_DATASETS, "songs": SONG_DATASETS, "singing": SINGING_DATASETS, "stems": STEM_DATASETS},
    **{"speech": SPEECH_DATASETS, "piano": PIANO_DATASETS, "annotated": ANNOTATED_DATASETS},
}
OWN: dict[str, type] = {}


def builder_of(name: str) -> "type[PreparedDataset]":
    """Imports the builder of a data set."""
    folders = {name: folder for folder, kind in KINDS.items() for name in kind}
    check_choice("data.name", name, folders)
    builder = KINDS[folders[name]][name].builder
    return OWN.get(name) or pkgutil.resolve_name(f"jaxslots.data.{folders[name]}.{builder}")


def dataset(name: str) -> Callable[[type], type]:
    """Decorates a builder of your own, so that `data.name` can choose it for the tasks of its base class's kind."""

    def register(builder: Any) -> type:
        kinds = [
            kind for base in builder.__mro__[1:] for kind in KINDS if f".data.{kind}." in base.__module__
        ]
        if not kinds:
            raise JaxslotsError(f"{name} must subclass the builder of its kind, such as SongBuilder")
        taken = any(name in kind and name not in OWN for kind in KINDS.values())
        if taken or not re.fullmatch("[a-z][a-z0-9_]*", name):
            raise JaxslotsError(f"a data set needs a new name of small letters, digits and _, not {name!r}")
        builder.name, OWN[name] = name, builder
        KINDS[kinds[0]][name] = Entry("", "your own")
        return builder

    return register


@contextlib.contextmanager
def listing_opened() -> Iterator[Opened]:
    """Gives a list that receives each data set that this thread opens."""
    token = _opened.set(opened := Opened())
    try:
        yield opened
    finally:
        _opened.reset(token)


def unpacked(settings: Mapping[str, Any]) -> Path:
    """The folder of prepared data that `data.file` unpacks to."""
    from jaxslots.data import packing

    return packing.unpacked(files.local(settings["file"]), settings["dir"], builder_of)


def bank_folder(settings: Mapping[str, Any]) -> str:
    """Where `data.bank` is, for a task that plays it beside its data set."""
    return str(unpacked(settings) / "bank") if settings["file"] else settings["bank"]


def open_dataset(settings: Mapping[str, Any], *arguments: Any) -> "PreparedDataset":
    """The data set that `config.data` describes, built first if need be. Without its sources, it is
    the one that was prepared in `data.dir` with the same settings. With `data.file`, it is the one in that.

    All but chords take a split as their argument, and piano and annotated songs then a sample rate.
    """
    from jaxslots.data import manifests

    builder_class = builder_of(settings["name"])
    keys = builder_class.settings
    if settings["path"] and "path" not in keys:
        raise JaxslotsError(f"{settings['name']} reads no data.path; did you mean to set data.name?")
    if missing := [key for key in keys if key not in settings]:
        raise JaxslotsError(f"{settings['name']} takes data.{missing[0]}, which this task does not have")
    request = manifests.make_request(settings["name"], arguments, {key: settings[key] for key in keys})
    if file := settings.get("file"):
        if not (manifest := manifests.find(root := files.resolve(unpacked(settings)), request, file)):
            raise JaxslotsError(f"{file} holds no such {request.name}")
        builder = builder_class.reopen(root, manifest)
    else:
        builder = _prepared(builder_class, settings, arguments, request)
    if (opened := _opened.get()) is not None and request not in (known for known, _ in opened):
        opened.append((request, builder))
    return builder


def _prepared(
    builder_class: "type[PreparedDataset]",
    settings: Mapping[str, Any],
    arguments: Sequence[Any],
    request: "Request",
) -> "PreparedDataset":
    from jaxslots.data import manifests, report

    root, keywords = files.data_dir(settings["dir"]), {key: settings[key] for key in builder_class.settings}
    try:
        with report.collected() as notices:
            builder = builder_class(root, *arguments, **keywords)
    except JaxslotsError as error:
        report.show(notices, briefly=True)
        # The default `data.dir` holds whatever this user has built, so there a source has to be named.
        is_named = settings["dir"] or settings["path"] or settings.get("bank")
        if not is_named or not manifests.lacks_sources(request):
            raise
        if (manifest := manifests.find(root, request, root)) is None:
            if not settings["dir"]:
                raise
            raise JaxslotsError(f"{error}; nor does {root} hold such a {request.name}, prepared") from error
        if settings["path"]:
            warn_once(f"using the data that was prepared in {root}, since {error}")
        builder = builder_class.reopen(root, manifest)
        report.show(builder.notices(), briefly=True)
        return builder
    report.show(notices, briefly=True)
    builder.prepare()
    report.show(builder.notices(), briefly=True)
    if "path" in keywords or any(request.sources.values()):
        manifests.write(root, manifests.Manifest(request, builder.folder_name, builder.attributes))
    return builder

"""A user's own piano recordings."""

from collections.abc import Sequence

from jaxslots.data import pairing, report, sources
from jaxslots.data.piano.piano_builder import NO_LABELS, RecordedPianoBuilder
from jaxslots.data.splits import split_by_folder
from jaxslots.errors import JaxslotsError
from jaxslots.io import files


class OwnPiano(RecordedPianoBuilder):
    """Recordings, each with a MIDI file of the same name."""

    tolerance = 0.03

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        rate: int,
        *,
        path: str,
        held_out: Sequence[float],
        canonical: str,
        pedal: bool,
    ) -> None:
        (root,) = sources.folders(path, (), "audio with MIDI")
        recordings, midis = (
            sorted(sources.find_audio(root, one_format=True)),
            sources.find(root, sources.MIDI_SUFFIXES),
        )
        found = {
            audio: pairing.first_of(audio, its) for audio, its in pairing.pair(recordings, midis).items()
        }
        for audio in recordings:
            if not found[audio]:
                report.skip(f"{audio}: {NO_LABELS}")
        if not (names := {audio: sources.name_under(root, audio) for audio in recordings if found[audio]}):
            raise JaxslotsError(f"data.path: {path} has no piece.wav with a piece.mid")
        splits = dict(zip(names, split_by_folder([*names.values()], held_out, self.unit), strict=True))
        # Those with no MIDI are never stored, but they are part of the training split's fingerprint.
        pieces = {audio: labels for audio, labels in found.items() if splits.get(audio, "train") == split}
        super().__init__(data_dir, split, rate, pieces, canonical, pedal)

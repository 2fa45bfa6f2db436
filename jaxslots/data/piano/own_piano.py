"""A user's own piano recordings."""

from collections.abc import Sequence
from pathlib import Path

from jaxslots.data import midi_checks, pairing, report, sources
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.piano_builder import NO_LABELS, RecordedPianoBuilder
from jaxslots.data.splits import split_by_folder, warn_of_empty_splits
from jaxslots.errors import JaxslotsError
from jaxslots.io import files

_TOLERANCE_SECONDS = 0.03


class OwnPiano(RecordedPianoBuilder):
    """Recordings, each with a MIDI file of the same name."""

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
        root = sources.folders(path, (), "audio with MIDI")[0]
        recordings = sorted(sources.one_of_each_name(sources.find_audio(root)))
        midis = sources.find(root, sources.MIDI_SUFFIXES)
        found = {
            audio: pairing.first_of(audio, its) for audio, its in pairing.pair(recordings, midis).items()
        }
        for audio in recordings:
            if not found[audio]:
                report.skip(f"{audio}: {NO_LABELS}")
        if not (labelled := [audio for audio in recordings if found[audio]]):
            raise JaxslotsError(f"data.path: {path} has no piece.wav with a piece.mid")
        names = [audio.relative_to(root).with_suffix("").as_posix() for audio in labelled]
        splits = dict(zip(labelled, split_by_folder(names, held_out), strict=True))
        warn_of_empty_splits(list(splits.values()), held_out, self.unit)
        # Those with no MIDI are never stored, but they are part of the training split's fingerprint.
        pieces = {audio: labels for audio, labels in found.items() if splits.get(audio, "train") == split}
        super().__init__(data_dir, split, rate, pieces, canonical, pedal)

    def check(self, piece: Performance, paths: Sequence[Path]) -> None:
        midi_checks.warn_if_out_of_step(
            paths[0], piece.sound, self.rate, piece.notes(False), _TOLERANCE_SECONDS
        )

"""A user's own piano recordings."""

from collections.abc import Sequence

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.piano.piano_builder import RecordedPianoBuilder, with_labels
from jaxslots.data.songs.song_builder import split_by_folder
from jaxslots.errors import JaxslotsError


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
        found = with_labels(root, sources.MIDI_SUFFIXES)
        if not (labelled := [audio for audio, labels in found.items() if labels]):
            raise JaxslotsError(f"data.path: {path} has no piece.wav with a piece.mid")
        names = [audio.relative_to(root).with_suffix("").as_posix() for audio in labelled]
        splits = dict(zip(labelled, split_by_folder(names, held_out), strict=True))
        # Those with no MIDI are reported with the training split.
        pieces = {audio: labels for audio, labels in found.items() if splits.get(audio, "train") == split}
        super().__init__(data_dir, split, rate, pieces, canonical, pedal)

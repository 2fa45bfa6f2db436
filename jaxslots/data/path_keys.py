"""The keys of `config.data` that hold paths."""

# Those that name what a data set is built from.
SOURCE_KEYS = (
    *("path", "extra_paths", "midi_paths", "note_paths", "speech_paths", "backing_paths"),
    *("voice_paths", "recording_paths", "avoid_path", "soundfonts", "bank"),
)
PATH_KEYS = (*SOURCE_KEYS, "file", "dir", "canonical")

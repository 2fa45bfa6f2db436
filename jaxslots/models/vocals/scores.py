"""Scores of `vocals` and of `stems` on whole songs, through the code that users run."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxslots.data.singing import mixtures
from jaxslots.data.songs.song import PITCH_HOP, Song, StoredSongs, evenly_spaced
from jaxslots.errors import JaxslotsError
from jaxslots.inference.activations import Budget
from jaxslots.inference.masking import split
from jaxslots.inference.mono import read_mono
from jaxslots.io.audio import RATE, Audio
from jaxslots.metrics.separation import bss_eval_sdr, sdr
from jaxslots.models.vocals.inference import VocalsModel
from jaxslots.models.vocals.stems_inference import StemsModel
from jaxslots.models.vocals.stems_networks import NAMES
from jaxslots.music.instruments import NO_INSTRUMENT, VOICE
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis import waves
from jaxslots.music.tuning import STANDARD
from jaxslots.training.host_map import grouped, map_over_hosts


def of_voice(model: VocalsModel, songs: StoredSongs, split: str, limit: int) -> dict[str, float]:
    """Means over `limit` of a split's songs, or all with 0. The model card defines the scores."""
    columns = _columns(lambda song: _measure_voice(model, song), songs, split, limit)
    means = {name: float(np.mean(values)) for name, values in columns.items()}
    return {"songs": len(columns["sdr"]), "instrumentals": len(columns["false_voice"]), **means}


def of_stems(model: StemsModel, songs: StoredSongs, split: str, limit: int) -> dict[str, float]:
    """Over `limit` of a split's songs, or all with 0. The model card defines the scores."""
    columns = _columns(lambda song: _measure_stems(model, song), songs, split, limit)
    scores = {
        name: float((np.nanmedian if "bss" in name else np.mean)(its))
        for name, its in sorted(columns.items())
    }
    scores |= {f"{name}/worst": min(its) for name, its in columns.items() if name.startswith("voice_sdr")}
    for kind in ("sdr", "bss_sdr"):
        if all(f"{kind}/{name}" in scores for name in NAMES):
            scores[kind] = float(np.mean([scores[f"{kind}/{name}"] for name in NAMES]))
    return scores | {"songs": len(columns["songs"])}


def _measure_stems(model: StemsModel, song: Song) -> dict[str, float]:
    """Of the stems that a song has. If its band is not split, that is the voice alone."""
    mixture, known = song.mixture, (VOICE,) if NO_INSTRUMENT in song.stems else (VOICE, *mixtures.BAND)
    true = {name: song.stems[key] for name, key in zip(NAMES, known, strict=False) if key in song.stems}
    found = model.separate(mixture, song.rate)
    medians = bss_eval_sdr([*true.values()], [found[name] for name in true], song.rate)
    row = {"songs": 1.0} | {f"sdr/{name}": sdr(true[name], found[name]) for name in true}
    row |= {f"bss_sdr/{name}": median for name, median in zip(true, medians, strict=True)}
    if "voice" not in true:
        return row | {"false_voice_db": -sdr(mixture, mixture - found["voice"])}
    band = mixture - true["voice"]
    for db in model.config.eval.voice_db if band.any() else ():
        voice = true["voice"] * (band.std() / true["voice"].std() * np.float32(10 ** (db / 20)))
        row[f"voice_sdr/{db:g}dB"] = sdr(
            voice, model.separate(voice + band, song.rate, preset="karaoke")["voice"]
        )
    return row


def _columns(
    measure: Callable[[Song], dict[str, float]], songs: StoredSongs, split: str, limit: int
) -> dict[str, list[float]]:
    """Each score, of the songs that have it. The hosts share the work."""
    if not len(songs):
        raise JaxslotsError(f"the {split} split has no songs; see data.held_out")
    rows = map_over_hosts(lambda n: measure(songs.read(n)), evenly_spaced(len(songs), limit), split)
    return grouped(item for row in rows for item in row.items())


def _measure_voice(model: VocalsModel, song: Song) -> dict[str, float]:
    """The backing gets the voice's power, as MIR-1K is scored."""
    voice = song.stems.get(VOICE, np.zeros(song.info.samples, np.float32))
    backing = sum((stem for source, stem in song.stems.items() if source != VOICE), 0 * voice)
    mixture = Audio((voice + waves.with_rms(backing, voice.std() or 0.08))[:, None], RATE)
    singer = model.find_singer(read_mono(mixture, RATE), Budget())
    if mixtures.kind_of(song.name) != mixtures.SUNG:
        return {"false_voice": float(singer.is_present)}
    pitch = np.zeros(0) if song.pitch is None else song.pitch
    found = np.concatenate(list(split(mixture, singer.masks)), 1)[0, :, 0]
    return {
        "sdr": sdr(voice, found),
        "voice_found": float(singer.is_present),
        "pitch_accuracy": frame_accuracy(pitch, singer.melody()[0]),
        "frame_accuracy": frame_accuracy(pitch, note_pitches(singer.notes(STANDARD)[0], len(pitch))),
    }


def note_pitches(notes: NoteTable, frames: int) -> Float[np.ndarray, " frames"]:
    """The key that sounds in each frame of a pitch curve, or 0."""
    pitches, times = np.zeros(frames), np.arange(frames) * PITCH_HOP / RATE
    for onset, offset, pitch, *_ in notes.tolist():
        pitches[slice(*np.searchsorted(times, (onset, offset)))] = pitch
    return pitches


def frame_accuracy(true: Float[np.ndarray, " frames"], found: Float[np.ndarray, " frames"]) -> float:
    """The share of frames that are within a semitone of the singer, or rightly silent."""
    return float(np.mean(np.abs(true - found) <= 1))

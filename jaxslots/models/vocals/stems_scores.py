"""Scores of the four stems on whole songs, through the code that users run."""

import numpy as np

from jaxslots.data.singing.mixtures import BAND
from jaxslots.data.songs.song import Song, StoredSongs
from jaxslots.metrics.separation import bss_eval_sdr, sdr
from jaxslots.models.vocals.scores import columns_of
from jaxslots.models.vocals.stems_inference import StemsModel
from jaxslots.models.vocals.stems_networks import NAMES
from jaxslots.music.instruments import NO_INSTRUMENT, VOICE


def evaluate(model: StemsModel, songs: StoredSongs, split: str, limit: int) -> dict[str, float]:
    """Over `limit` of a split's songs, or all with 0. The model card defines the scores."""
    columns = columns_of(lambda song: _measure(model, song), songs, split, limit)
    scores = {
        name: float((np.nanmedian if "bss" in name else np.mean)(its))
        for name, its in sorted(columns.items())
    }
    scores |= {f"{name}/worst": min(its) for name, its in columns.items() if name.startswith("voice_sdr")}
    for kind in ("sdr", "bss_sdr"):
        if all(f"{kind}/{name}" in scores for name in NAMES):
            scores[kind] = float(np.mean([scores[f"{kind}/{name}"] for name in NAMES]))
    return scores | {"songs": len(columns["songs"])}


def _measure(model: StemsModel, song: Song) -> dict[str, float]:
    """Of the stems that a song has. If its band is not split, that is the voice alone."""
    mixture, known = song.mixture, (VOICE,) if NO_INSTRUMENT in song.stems else (VOICE, *BAND)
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

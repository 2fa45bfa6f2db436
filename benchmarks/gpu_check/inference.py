"""The rows about inference: the shipped models and Hybrid Demucs on a song, and the GPU's results against the CPU's."""

import collections
import importlib.util
import multiprocessing
import runpy
from argparse import Namespace
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float

import jaxslots
from benchmarks.gpu_check.turns import Report, median_seconds, take_turn
from jaxslots.cli import bench_model, runtime
from jaxslots.errors import JaxslotsError
from jaxslots.metrics.transcription import matches
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable

RATE = 44_100

_LEAST_F1, _LEAST_DB = 0.99, 40.0
_CHUNK, _MARGIN, _CHUNKS_A_BATCH = 10 * RATE, RATE // 20, 10


def _song(seconds: float) -> Float[np.ndarray, "samples 2"]:
    return bench_model.repeated("song", seconds)[0]


def speed(model: str, job: str, length: float, seconds: float) -> Iterator[Report]:
    """From samples in memory to a result in memory."""
    runtime.start(Namespace(), compilation_cache=False)
    run, samples = bench_model.jobs(jaxslots.load(model))[job], _song(length)
    run((samples, RATE))
    take_turn()
    warm = median_seconds(lambda: run((samples, RATE)), id, seconds)
    yield {"warm_seconds": warm, "times_real_time": length / warm}


def hybrid_demucs(length: float, seconds: float, device: str, dtype: str, channels: int) -> Iterator[Report]:
    """torchaudio's network, with random weights, on batches of ten-second chunks whose margins are dropped.

    With 48 channels it is `hdemucs_high`.
    """
    import torch

    # Importing torchaudio loads an extension that only one build of PyTorch can; this file needs none.
    if (package := importlib.util.find_spec("torchaudio")) is None or package.origin is None:
        raise ModuleNotFoundError(name="torchaudio")
    build = runpy.run_path(str(Path(package.origin).parent / "models/_hdemucs.py"))["HDemucs"]
    torch.backends.cudnn.benchmark = True
    network = build(["drums", "bass", "other", "vocals"], channels=channels).to(device).eval()
    samples = _song(length)
    hop = min(_CHUNK - 2 * _MARGIN, len(samples))

    @torch.inference_mode()
    @torch.autocast(device, getattr(torch, dtype), enabled=dtype != "float32")
    def separate() -> np.ndarray:
        ends = (_MARGIN, _MARGIN + -len(samples) % hop)
        padded = torch.nn.functional.pad(torch.from_numpy(samples).to(device).T, ends)
        chunks = padded.unfold(1, hop + 2 * _MARGIN, hop).transpose(0, 1)
        stems = torch.cat([network(batch)[..., _MARGIN:-_MARGIN] for batch in chunks.split(_CHUNKS_A_BATCH)])
        return stems.permute(1, 2, 0, 3).flatten(2)[..., : len(samples)].float().cpu().numpy()

    separate()
    torch.cuda.empty_cache()
    take_turn()
    warm = median_seconds(separate, id, seconds)
    yield {"torch": torch.__version__, "warm_seconds": warm, "times_real_time": length / warm}


def agreement(model: str, job: str, length: float) -> Iterator[Report]:
    """The CPU's result comes from a process that sees no other device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        on_cpu = pool.submit(_result, model, job, length, "cpu")
        here = _result(model, job, length)
        yield (compare_stems if job == "separate" else compare_notes)(on_cpu.result(), here)


def _result(model: str, job: str, length: float, platform: str = "") -> dict[str, np.ndarray]:
    """Samples by stem, or notes by instrument. Beats, downbeats and chords' starts count as instruments' notes."""
    if platform:
        jax.config.update("jax_platforms", platform)
    loaded = jaxslots.load(model)
    sound = bench_model.repeated(bench_model.EXAMPLES.get(loaded.config.task, "song"), length)
    result = bench_model.jobs(loaded)[job](sound)
    if job == "separate":
        return {name: np.asarray(stem) for name, stem in result.items()}
    if job == "analyze":
        events = [(name, time, 0) for name in ("beats", "downbeats") for time in getattr(result, name)]
        events += [(chord.label, chord.start, 0) for chord in result.chords]
    else:
        events = [(note.instrument, getattr(note, "onset", 0), note.pitch) for note in result.notes]
    rows = collections.defaultdict(list)
    for name, onset, pitch in events:
        rows[name].append((onset, onset, pitch))
    return {name: note_table.table(*np.transpose(its)) for name, its in rows.items()}


def compare_stems(wanted: Mapping[str, np.ndarray], found: Mapping[str, np.ndarray]) -> Report:
    """The lowest of the stems' powers over those of their differences."""
    if wanted.keys() != found.keys():
        raise JaxslotsError(f"the stems are {', '.join(found)}, and on the CPU {', '.join(wanted)}")
    powers = {name: np.mean(stem**2) for name, stem in wanted.items()}
    floor = 1e-4 * max(powers.values())  # For a stem that is all but silent.
    errors = [
        np.mean((found[name] - wanted[name]) ** 2) / max(power, floor) for name, power in powers.items()
    ]
    decibels = float(-10 * np.log10(np.max([*errors, 1e-15])))
    return {"stems": len(wanted), "worst_stem_db": decibels, "same": decibels >= _LEAST_DB}


def compare_notes(wanted: Mapping[str, NoteTable], found: Mapping[str, NoteTable]) -> Report:
    """The F1 of notes that agree in instrument, pitch and onset."""
    if not wanted:
        raise JaxslotsError("the CPU finds no notes to compare")
    hits = sum(matches(wanted[name], found[name]).shape[1] for name in wanted.keys() & found.keys())
    f1 = 2 * hits / sum(map(len, [*wanted.values(), *found.values()]))
    return {"notes": sum(map(len, wanted.values())), "note_f1": f1, "same": f1 >= _LEAST_F1}

"""Plays parts through FluidSynth's library.

Its command would load the SoundFont again for every stem, and could not say which keys made no sound.
"""

import ctypes
import ctypes.util
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import DRUM_PROGRAM
from jaxslots.music.parts import Part

# FluidSynth has no filter against aliasing, so it must not run much under its samples' own rates.
RATE = 32_000

_MELODIC, _DRUM = 0, 1
_BEND_SEMITONES = 24
_REVERB, _CHORUS = 91, 93
_POINTER, _INT, _TEXT = ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p
# The result, then the arguments after the first, which is always a pointer. Others take and give ints alone.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "new_fluid_synth": (_POINTER,),
    "fluid_settings_setnum": (_INT, _TEXT, ctypes.c_double),
    "fluid_settings_setint": (_INT, _TEXT, _INT),
    "fluid_synth_sfload": (_INT, _TEXT, _INT),
    "fluid_synth_get_sfont": (_POINTER, _INT),
    "fluid_synth_add_sfont": (_INT, _POINTER),
    "fluid_synth_remove_sfont": (_INT, _POINTER),
    "fluid_synth_write_float": (_INT, _INT, _POINTER, _INT, _INT, _POINTER, _INT, _INT),
}


@functools.cache
def library() -> ctypes.CDLL:
    """FluidSynth's shared library. Raises JaxslotsError if it is not installed."""
    if (name := ctypes.util.find_library("fluidsynth")) is None:
        raise JaxslotsError(
            "FluidSynth is not installed; on Debian or Ubuntu: apt-get install fluidsynth fluid-soundfont-gm"
        )
    fluid = ctypes.CDLL(name)
    fluid.new_fluid_settings.restype = _POINTER
    for function, (result, *arguments) in _SIGNATURES.items():
        getattr(fluid, function).restype = result
        getattr(fluid, function).argtypes = (_POINTER, *arguments)
    for level in range(5):  # It warns of every preset that a font lacks.
        fluid.fluid_set_log_function(level, None, None)
    return fluid


def check_soundfont(path: Path) -> None:
    """FluidSynth would not say what is wrong with it."""
    with path.open("rb") as file:
        if file.read(12)[8:] != b"sfbk":
            raise JaxslotsError(f"{path}: not a SoundFont (.sf2 or .sf3)")


class _Synth:
    def __init__(self, rate: int, effects: bool = False, channels: int = 16) -> None:
        self.fluid = fluid = library()
        self._settings = _POINTER(fluid.new_fluid_settings())
        fluid.fluid_settings_setnum(self._settings, b"synth.sample-rate", rate)
        whole = {
            "reverb.active": effects,
            "chorus.active": effects,
            "midi-channels": channels,
            "lock-memory": 0,
        }
        for name, value in whole.items():
            fluid.fluid_settings_setint(self._settings, f"synth.{name}".encode(), value)
        self.handle = _POINTER(fluid.new_fluid_synth(self._settings))

    def __getattr__(self, name: str) -> Callable[..., int]:
        method = functools.partial(getattr(self.fluid, f"fluid_synth_{name}"), self.handle)
        setattr(self, name, method)
        return method

    def close(self) -> None:
        self.fluid.delete_fluid_synth(self.handle)
        self.fluid.delete_fluid_settings(self._settings)


class Player:
    """Keeps SoundFonts loaded until `close`. Threads may share it, and each call starts from silence."""

    def __init__(self, *soundfonts: Path, rate: int = RATE) -> None:
        library()
        self.rate, self._holders = rate, dict[tuple[int, Path], _Synth]()
        for font in soundfonts:
            self.load(font)

    def close(self) -> None:
        while self._holders:
            self._holders.popitem()[1].close()

    def load(self, path: Path) -> int:
        # FluidSynth counts a font's users with no lock. It does share the samples among threads.
        key = (threading.get_ident(), path)
        if key not in self._holders:
            check_soundfont(path)
            self._holders[key] = _Synth(self.rate)
            self._holders[key].sfload(bytes(path), 0)
        if not (font := self._holders[key].get_sfont(0)):
            raise JaxslotsError(f"{path}: FluidSynth cannot load this SoundFont")
        return font

    def play(
        self, soundfont: Path, parts: Sequence[Part], seconds: float, sends: tuple[int, int] = (0, 0)
    ) -> tuple[Float[np.ndarray, " samples"], list[Part]]:
        """The parts together, in mono, and the parts less the keys for which the font has no sound.

        `sends` are the levels of reverb and chorus, from 0 to 127.
        """
        sound, played = self.play_stereo(soundfont, parts, seconds, sends, effects=any(sends))
        return (sound[0] + sound[1]) / 2, played

    def play_stereo(
        self, soundfont: Path, parts: Sequence[Part], seconds: float, sends: tuple[int, int], effects: bool
    ) -> tuple[Float[np.ndarray, "2 samples"], list[Part]]:
        """As `play`. With `effects`, the font's own levels of reverb and chorus add to `sends`."""
        font, parts = self.load(soundfont), list(parts[:256])
        synth = _Synth(self.rate, effects, channels=16 * -(-len(parts) // 16))
        synth.add_sfont(font)
        try:
            for channel, part in enumerate(parts):
                drums = part.program == DRUM_PROGRAM
                synth.set_channel_type(channel, _DRUM if drums else _MELODIC)
                synth.bank_select(channel, 128 if drums else 0)
                synth.program_change(channel, part.kit if drums else part.program)
                synth.pitch_wheel_sens(channel, _BEND_SEMITONES)
                synth.cc(channel, _REVERB, sends[0])
                synth.cc(channel, _CHORUS, sends[1])
            return _perform(synth, parts, self.rate, round(seconds * self.rate), skip_silence=not effects)
        finally:
            synth.all_sounds_off(-1)
            synth.remove_sfont(font)
            synth.close()


_RELEASE, _CONTROL, _BEND, _STRIKE = range(4)  # The order of events that fall on one sample.


def _events(parts: list[Part], rate: int, length: int) -> list[list[int]]:
    """Sample, kind, channel, two values and the key's row."""
    events = []
    for channel, part in enumerate(parts):
        keys, wheel = part.keys, (8192 * (1 + part.bends[:, 1] / _BEND_SEMITONES)).clip(0, 16383)
        kinds: tuple[tuple[Any, ...], ...] = (
            (keys["offset"], _RELEASE, keys["pitch"], 0),
            (part.controls[:, 0], _CONTROL, *part.controls[:, 1:].T),
            (part.bends[:, 0], _BEND, wheel, 0),
            (keys["onset"], _STRIKE, keys["pitch"], keys["velocity"]),
        )
        for seconds, kind, *values in kinds:
            columns = (seconds * rate, kind, channel, *values, np.arange(len(seconds)))
            events.append(np.stack(np.broadcast_arrays(*columns), 1).round().astype(int))
    joined = np.concatenate(events)
    joined = joined[joined[:, 0] < length]
    return joined[np.lexsort((joined[:, 1], joined[:, 0]))].tolist()


def _perform(
    synth: _Synth, parts: list[Part], rate: int, length: int, skip_silence: bool
) -> tuple[Float[np.ndarray, "2 samples"], list[Part]]:
    sound, done = np.zeros((2, length), np.float32), 0
    left, right = sound[0].ctypes.data, sound[1].ctypes.data
    sounded = [np.zeros(len(part.keys), bool) for part in parts]
    down = np.zeros((len(parts), 256), int).tolist()

    def advance(until: int) -> None:
        nonlocal done
        while done < until:
            count = min(until - done, rate)
            if not skip_silence or synth.get_active_voice_count():
                synth.write_float(count, left, done, 1, right, done, 1)
            done += count

    for at, kind, channel, first, second, row in _events(parts, rate, length):
        advance(at)
        if kind == _STRIKE:
            voices = synth.get_active_voice_count()
            synth.noteon(channel, first, second)
            sounded[channel][row] = synth.get_active_voice_count() > voices or voices >= synth.get_polyphony()
            down[channel][first] += 1
        elif kind == _RELEASE:
            down[channel][first] -= 1
            if down[channel][first] <= 0:  # An earlier note's release must not end a later one.
                synth.noteoff(channel, first)
        elif kind == _CONTROL:
            synth.cc(channel, first, second)
        else:
            synth.pitch_bend(channel, first)
    advance(length)
    return sound, [
        dataclasses.replace(p, keys=p.keys[heard]) for p, heard in zip(parts, sounded, strict=True)
    ]

import contextlib
import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal
import soundfile

from jaxslots.data.songs import score
from jaxslots.devices.platform import override_target
from jaxslots.dsp import sampler
from jaxslots.dsp.sampler import Notes, Parts, Timbre
from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.music import note_table, rolls
from jaxslots.music.names import hertz_pitch, pitch_hertz
from jaxslots.music.parts import Part
from jaxslots.music.sample_bank import Patch, SampleBank
from jaxslots.music.synthesis import player, sampling

RATE, FIRST = 16_000, np.zeros(1, int)
PROGRAMS = (0, 33, 73, 128)
play_four_seconds = jax.jit(functools.partial(sampler.play, stems=1, samples=4 * RATE, rate=RATE))
FIXTURE = Path(__file__).parents[1] / "fixtures" / "sampler-bank-1"


def tone_bank(decay=0.0):
    """Half a second of a sine at A4, which takes 20 ms to fall by a neper once it is let go."""
    time = np.arange(RATE) / RATE
    wave = (np.sin(2 * np.pi * 440 * time) * np.exp(-decay * time)).astype(np.float32)
    return SampleBank(RATE, [Patch(0, False, [sampling.sample_of(wave, RATE, 0.5, 69, 100, 0.02)])])


def play(bank, notes, parts=None, timbre=None, seconds=3, rate=RATE, **options):
    function = functools.partial(sampler.play, stems=1, samples=seconds * rate, rate=rate, **options)
    sound, is_heard = jax.jit(function)(
        bank.on_device(rate), notes, parts or Parts(FIRST, FIRST), timbre or Timbre(FIRST)
    )
    return np.asarray(sound[0]), is_heard.tolist()


def note(onset, release, key, velocity=127.0, **ornaments):
    return Notes(
        *(np.atleast_1d(its) for its in (onset, release, key, velocity, 0 * np.array(key))), **ornaments
    )


def pitches(sound):
    return hertz_pitch(
        np.gradient(np.unwrap(np.angle(scipy.signal.hilbert(sound)))).clip(1e-3) * RATE / (2 * np.pi)
    )


@pytest.mark.parametrize(
    ("rate", "onset", "decay"), [(16_000, 0.1234, 0), (44_100, -0.7, 1.0), (8000, 0.5, 0)]
)
def test_a_note_outlasts_its_sample_with_the_right_phase_level_and_release(rate, onset, decay):
    time = np.arange(3 * rate) / rate
    age, speed = (time - onset).clip(0), 2 ** (3 / 12)
    wanted = (90 / 127) ** 2 * np.sin(2 * np.pi * 440 * speed * age) * np.exp(-decay * speed * age)
    wanted *= np.exp(-(time - 2.5).clip(0) / 0.02)
    notes = note([onset, 0, 0], [2.5, 1, 1], [72, 30, 70], [90.0, 90, 0])  # Out of reach, and an empty row.
    (sound,), is_heard = play(tone_bank(decay), notes, rate=rate)
    assert is_heard == [True, False, False] and not sound[time < onset].any() and not sound[time > 2.7].any()
    assert (sound - wanted).std() < 0.03 * wanted.std()


def test_the_wheel_and_the_ornaments_move_the_pitch():
    time, blocks = np.arange(2 * RATE) / RATE, (np.arange(125) + 0.5) * sampler.BLOCK / RATE
    wheel, late = np.interp(blocks, (1.2, 1.6), (0, -2)), (time - 0.25).clip(0)
    notes = note(0.1, 3.0, 67, vibrato=0.5, slide=-1.0, rise=1.0)
    (sound,), _ = play(tone_bank(), notes, Parts(FIRST, FIRST, wheel[None]), seconds=2)
    wanted = 67 + np.interp(time, blocks, wheel) + (late / 0.25).clip(0, 1) - np.exp(-(time - 0.1) / 0.035)
    wanted += 0.5 * (late / 0.25).clip(0, 1) * np.cos(2 * np.pi * 5.5 * late)
    assert np.percentile(np.abs(pitches(sound) - wanted)[2000:-2000], 95) < 0.25
    assert np.abs(pitches(sound)[3700:4000].mean() - 67) < 0.1  # Where it is labelled.


def test_stereo_keeps_the_power_and_each_device_plays_the_same():
    rng = np.random.default_rng(0)
    onsets = rng.uniform(-0.5, 1, 60)  # More grains than any device takes in a turn.
    notes, timbre = (
        note(onsets, onsets + 0.6, rng.integers(58, 79, 60), np.full(60, 99.0)),
        Timbre(FIRST, pan=-0.5),
    )
    (mono,), _ = play(tone_bank(), notes, seconds=1)
    for platform in ("cpu", "tpu"):  # A GPU has a part of each.
        with override_target(platform):
            stereo, _ = play(tone_bank(), notes, timbre=timbre, seconds=1, channels=2)
        np.testing.assert_allclose(
            stereo, np.outer(2**0.5 * np.cos([np.pi / 8, 3 * np.pi / 8]), mono), atol=2e-3
        )


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_rolls_on_a_device_are_those_of_the_host(platform):
    rng = np.random.default_rng(0)
    onsets, group = rng.uniform(-0.5, 1.5, 200), rng.integers(-1, 2, 200)
    notes = note_table.table(onsets, onsets + rng.uniform(0, 0.4, 200), rng.integers(10, 120, 200), 80)
    with override_target(platform):
        found = jax.jit(lambda rows: rolls.on_device(rows, group, 2, 63, 62.5))(note_table.events(notes, 200))
    wanted = [rolls.to_rolls(notes[group == number], 63, 62.5) for number in range(2)]
    np.testing.assert_allclose(np.swapaxes(found, 0, 1), wanted, atol=1e-4)


@functools.cache
def font_bank(soundfont):
    """As it is stored. One bank for all programs needs one compiled sampler."""
    bank = SampleBank(RATE, sampling.font_patches(soundfont, RATE, PROGRAMS))
    return SampleBank.decode(*bank.encode(), "").on_device(RATE)


# A piano with its pedal, a bass, a flute that is bent and turned down, and a kit whose hi-hat is closed.
@pytest.mark.parametrize(
    ("program", "keys", "controls", "bends"),
    [
        (0, (55, 60, 62, 69, 64), [(0.2, 64, 127), (1.2, 64, 0)], []),
        (33, (35, 40, 42, 49, 44), [], []),
        (73, (65, 70, 72, 79, 74), [(2.7, 11, 70)], [(0.6, 2), (1.25, 0), (3.0, -1)]),
        (128, (36, 46, 42, 38, 49), [], []),
    ],
)
def test_a_score_sounds_as_it_does_on_fluidsynth(soundfont, program, keys, controls, bends):
    table = note_table.table(
        [0.1, 0.7, 1.3, 1.3, 2.2], [0.5, 1.1, 1.9, 1.9, 3.6], keys, [100, 60, 120, 80, 96]
    )
    part = Part(program, table, np.reshape(controls, (-1, 3)), np.reshape(bends, (-1, 2)))
    with contextlib.closing(player.Player(soundfont)) as synth:
        wanted = audio_io.resample(synth.play(soundfont, [part], 4)[0], player.RATE, RATE)
    stored = score.Score(score.to_record([part], pedal=True))
    events, curves = stored.events(0, 4).T, stored.curves([0], 8 + 16 * np.arange(250)).astype(np.float32)
    notes = note(
        events[score.ONSET], events[score.RELEASE], events[score.KEY].astype(int), events[score.VELOCITY]
    )
    parts, timbre = Parts(FIRST, FIRST, *curves), Timbre(FIRST + PROGRAMS.index(program))
    sound = np.ravel(play_four_seconds(font_bank(soundfont), notes, parts, timbre)[0])

    ours, theirs = (np.abs(scipy.signal.stft(its, nperseg=1024)[2]) for its in (sound, wanted))
    assert (ours * theirs).sum() > 0.85 * np.linalg.norm(ours) * np.linalg.norm(theirs)
    levels = [20 * np.log10(np.linalg.norm(its, axis=0) + 0.03 * theirs.max()) for its in (ours, theirs)]
    assert np.abs(levels[0] - levels[1]).mean() < 2
    labels = part.notes()
    np.testing.assert_array_equal(events[score.PITCH], labels["pitch"])
    assert program == 128 or np.abs(events[score.OFFSET] - labels["offset"]).max() < 2e-3


def test_the_command_samples_fonts_and_recordings_and_stems_draw_among_them(soundfont, cli, tmp_path):
    time = np.arange(RATE) / RATE
    for name in ("flute/flute_072", "kit/kick", "kit/snare", "kit/hihat"):
        (file := tmp_path / f"notes/{name}.wav").parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(
            file, np.sin(2 * np.pi * pitch_hertz(72) * time) * np.exp(-9 * time * ("kit" in name)), RATE
        )
    command = ("bank", soundfont, tmp_path / "notes", "-o", tmp_path / "bank", "--instruments", "flute")
    assert "add --sampler" in cli.error(*command) and "8000 to" in cli.error(
        *command, "--sampler", "--rate=5"
    )
    assert "does not exist" in cli.error("bank", "gone.sf2", "--sampler", "-o", tmp_path / "bank")
    cli(*command, "--sampler", "--rate=22050")
    bank = SampleBank.load(tmp_path / "bank")
    assert bank.rate == 22_050 and [its[:2] for its in bank.patches] == [(73, 0), (128, 0), (73, 1), (128, 1)]
    (sound,), _ = play(bank, note(0.0, 3.0, 74), timbre=Timbre(FIRST + 2))
    assert (
        np.median(pitches(sound)) == pytest.approx(74, abs=0.02) and sound[-4000:].std() > 0.9 * sound.std()
    )

    parts, held = Parts(np.array([73, 73, 136, 40]), np.array([0, 0, 1, 2])), bank.on_device(RATE)
    draw = jax.jit(jax.vmap(lambda key: sampler.draw_timbre(key, held, parts, 3).patch))
    patches = np.asarray(draw(jax.random.split(jax.random.key(0), 400)))
    assert [{*its} for its in patches.T] == [{0, 2}, {0, 2}, {1, 3}, {-1}] and (
        patches[:, 0] == patches[:, 1]
    ).all()
    assert (patches[:, 0] == 2).mean() == pytest.approx(0.45, abs=0.07)


def test_a_bank_of_version_1_plays_and_a_damaged_one_is_refused(tmp_path):
    (sound,), _ = play(SampleBank.load(FIXTURE), note(0.0, 3.0, 69))
    assert np.median(pitches(sound)) == pytest.approx(69, abs=0.02) and sound.std() == pytest.approx(
        0.71, abs=0.05
    )
    with pytest.raises(JaxslotsError, match="--sampler` makes one"):
        SampleBank.load(tmp_path)
    index = json.loads((shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True) / "samples.json").read_text())
    (row,) = (patch := index["patches"][0])["samples"]
    damaged = [
        [*row[:column], value, *row[column + 1 :]] for column in range(len(row)) for value in (-1, "x", 1e8)
    ]
    for changes in (
        {"format_version": 2},
        {"patches": []},
        *({"patches": [patch | {"samples": [its]}]} for its in damaged),
    ):
        (tmp_path / "samples.json").write_text(json.dumps(index | changes))
        with pytest.raises(JaxslotsError, match=r"damaged|newer"):
            SampleBank.load(tmp_path)

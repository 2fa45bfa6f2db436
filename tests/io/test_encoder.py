"""The formats, levels and channel layouts of stems, and what `save` does to a file that is in its way."""

import os

import av
import numpy as np
import pytest
import soundfile

from jaxslots.inference import stems
from jaxslots.inference.separation import Separation
from jaxslots.io import audio as audio_io
from jaxslots.io.encoder import Encoding
from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.transcription import Transcription

RATE = 48_000
TIMES = np.arange(RATE // 4) / RATE
TONE = np.sin(2 * np.pi * 220 * TIMES).astype("f")


def halves(audio):
    return stems.Stems(["a", "b"], audio.shape, iter([np.stack([audio.samples[:] / 2] * 2)]))


@pytest.mark.parametrize(
    ("format", "bits", "subtype"),
    [
        ("wav", None, "FLOAT"),
        ("wav", 16, "PCM_16"),
        ("wav", 24, "PCM_24"),
        ("flac", None, "PCM_24"),
        ("flac", 16, "PCM_16"),
    ],
)
@pytest.mark.parametrize("peak", [0.9, 1.6])
def test_stems_are_turned_down_alike_only_if_one_would_clip(tmp_path, capsys, format, bits, subtype, peak):
    parts = np.stack([peak * TONE, -0.5 * TONE])[..., None]
    stems.write(
        stems.Stems(["a", "b"], audio_io.Shape(RATE, 1, len(TONE)), iter([parts])),
        tmp_path,
        Encoding(format, bits),
    )
    gain = 1 if subtype == "FLOAT" else min(1, 1 / peak)
    for name, part in zip("ab", parts, strict=True):
        path = tmp_path / f"{name}.{format}"
        assert soundfile.info(path).subtype == subtype
        np.testing.assert_allclose(audio_io.read(path).samples, gain * part, atol=6e-5)
    assert ("turned down by 4.08 dB" in capsys.readouterr().err) == (gain < 1)


@pytest.mark.parametrize(("rate", "written"), [(RATE, RATE), (96_000, RATE), (10_000, 11_025)])
def test_an_mp3_keeps_its_length_and_does_not_overshoot(tmp_path, rate, written):
    square = np.sign(np.sin(np.arange(rate) / 9)) * 0.94
    Separation([("a", square)], rate).save(tmp_path, format="mp3")
    audio = audio_io.read(tmp_path / "a.mp3")
    assert audio.shape == audio_io.Shape(written, 1, written) and 0.8 < np.abs(audio.samples).max() < 1


def levels_by_speaker(path):
    with av.open(str(path)) as file:
        frames = list(file.decode(audio=0))
        converter = av.AudioResampler("flt")
        samples = np.concatenate(
            [its.to_ndarray()[0] for frame in frames for its in converter.resample(frame)]
        )
        names = [channel.name for channel in frames[0].layout.channels]
    return dict(zip(names, samples.reshape(-1, len(names)).std(0), strict=True))


@pytest.mark.parametrize(
    ("container", "codec", "layout"),
    [
        ("wav", "pcm_s16le", "5.1"),
        ("wav", "pcm_s16le", "2.1"),
        ("flac", "flac", "5.1(side)"),
        ("ogg", "libopus", "5.1"),
        ("ac3", "ac3", "5.1(side)"),
        ("ipod", "aac", "4.0"),
    ],
)
def test_each_channel_of_a_stem_is_for_the_same_loudspeaker(tmp_path, container, codec, layout):
    with av.open(str(path := tmp_path / "in"), "w", container) as file:
        track = file.add_stream(codec, rate=RATE, layout=layout)
        gains = np.arange(1, track.layout.nb_channels + 1, dtype="f") / 8
        frame = av.AudioFrame.from_ndarray(np.outer(gains, np.sin(300 * TIMES)).astype("f"), "fltp", layout)
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*track.encode(frame), *track.encode()])
    expected = {name: level / 2 for name, level in levels_by_speaker(path).items()}
    stems.write(halves(audio_io.spool(path)), tmp_path)
    stems.gather(halves(audio_io.read(path)), path).save(tmp_path, format="flac")
    for name in ("a.wav", "a.flac"):
        assert levels_by_speaker(tmp_path / name) == pytest.approx(expected, rel=0.03)


def transcription(pitch):
    return Transcription(note_table.table(np.zeros(1), np.ones(1), pitch, 90, 0), 1.0)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.mid", lambda take, path, **options: transcription(60 + take).save(path, **options)),
        ("a.json", lambda take, path, **options: Analysis(take).save(path, **options)),
        (
            "a.wav",
            lambda take, path, **options: Separation([("a", TONE * take)]).save(path.parent, **options),
        ),
    ],
    ids=["transcription", "analysis", "separation"],
)
def test_save_writes_where_it_is_told_and_keeps_what_was_there(
    tmp_path, monkeypatch, capsys, name, save, has_links
):
    def refuse(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    (path := tmp_path / name).touch()
    for _ in range(2):
        save(1, path)
    first = path.read_bytes()
    assert [*tmp_path.iterdir()] == [path] and not capsys.readouterr().err
    save(2, path)
    path.write_text("mine")
    save(2, path)
    save(3, path, overwrite=True)
    assert [its.read_bytes() for its in sorted(tmp_path.glob("*~"))] == [first, b"mine"]
    assert f"kept as {name}.~2~" in capsys.readouterr().err


def test_a_transcription_replaces_its_own_file(tmp_path):
    result = transcription(60)
    for tempo in (120, 90):
        result.save(tmp_path / "a.mid", tempo)
    assert len([*tmp_path.iterdir()]) == 1

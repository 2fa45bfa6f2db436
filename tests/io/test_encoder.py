"""The formats, levels, channel layouts and tags of stems."""

import av
import numpy as np
import pytest
import soundfile

from jaxslots.inference import stems
from jaxslots.inference.separation import Separation
from jaxslots.io import audio as audio_io
from jaxslots.io.encoder import Encoding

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
    assert (
        audio.rate == written
        and audio.samples.shape == (written, 1)
        and 0.8 < np.abs(audio.samples).max() < 1
    )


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


@pytest.mark.parametrize("format", ["wav", "flac", "mp3"])
@pytest.mark.parametrize("form", [("mp3", "libmp3lame"), ("ogg", "libopus"), ("ipod", "aac")], ids=str)
def test_stems_keep_the_title_and_the_artist(tmp_path, form, format):
    tags = {"title": "Blechdach für 二人 " * 9, "artist": "The Examples"}
    with av.open(str(path := tmp_path / "in"), "w", form[0]) as file:
        file.metadata.update(tags)
        track = file.add_stream(form[1], rate=RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(TONE[None], "fltp", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*track.encode(frame), *track.encode()])
    song = audio_io.spool(path)
    stems.write(halves(song), tmp_path, Encoding(format))
    with av.open(str(tmp_path / f"a.{format}")) as file:
        assert {key: file.metadata[key] for key in tags} == tags
    assert len(audio_io.read(tmp_path / f"a.{format}").samples) == len(song.samples)

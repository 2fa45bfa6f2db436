import pytest

from jaxslots.music import harmony
from jaxslots.music.chord_symbols import chord_label, is_german, key_label


@pytest.mark.parametrize(
    ("written", "label"),
    [
        pair.split("=")
        for pair in """Am=A:min, A-=A:min, a minor=A:min, Amin7=A:min7, AM7=A:maj7, AΔ=A:maj7, A7=A:7, B♭m=Bb:min,
        Bbm6=Bb:min6, F♯m7♭5=F#:hdim7, Cø=C:hdim7, C°=C:dim, C+=C:aug, Asus=A:sus4, E7sus4=E:sus4(b7), C5=C:5,
        Fadd9=F:maj(9), C6/9=C:maj6(9), G7(b9)=G:7(b9), G7b5=G:7(*5,b5), Cm(maj7)=C:minmaj7, C/E=C:maj/3,
        Am7/G=A:min7/b7, D:maj/F#=D:maj/3, N.C.=N, Do=C:maj, Lam=A:min, Sol7=G:7, Sib=Bb:maj, Fis-Dur=F#:maj,
        A:minor=A:min, G=G, Gb:min7/b3=Gb:min7/b3""".replace(",\n        ", ", ").split(", ")
    ],
)
def test_lead_sheet_chords_become_hartes(written, label):
    assert chord_label(written) == label and harmony.is_harte(label)


def test_b_is_b_flat_beside_h():
    assert is_german(["B", "Hm"]) and not is_german(["B", "Bm"])
    assert [chord_label(chord, german=True) for chord in ("B", "Hm", "Es7")] == ["Bb:maj", "B:min", "Eb:7"]


@pytest.mark.parametrize("text", ["Bridge", "Chorus", "End", "A1", "intro", ""])
def test_sections_are_not_chords(text):
    with pytest.raises(ValueError, match="not a chord"):
        chord_label(text)


def test_keys():
    minor = ("a minor", "Am", "a", "A:min", "Key A:minor", "a-Moll", "La mineur", "A dorian", "8A", "A MINOR")
    assert {key_label(text) for text in minor} == {"A:min"}
    major = ("Eb", "EbM", "e flat major", "Es-Dur", "D#:maj", "Mi bémol majeur", "5B")
    assert {key_label(text) for text in major} == {"Eb:maj"}

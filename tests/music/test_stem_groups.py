from jaxslots.music.instruments import parse_classes
from jaxslots.music.stem_groups import parse_stems


def test_no_class_is_in_two_stems():
    assert parse_stems("Guitars, vocals,electric guitar,guitar") == {
        "guitar": parse_classes("acoustic_guitar"),
        "voice": parse_classes("voice"),
        "electric_guitar": parse_classes("electric_guitar"),
    }

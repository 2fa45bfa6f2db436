"""The instrument that a stem's file name stands for, as in "03_Lead Vocals" or "MySong - Gtr L"."""

import itertools
import re
from typing import NamedTuple

from jaxslots.music.instruments import INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.names import without_accents

# Beside each class's own name. Plurals need no entry.
_OTHER_NAMES = {
    "piano": "pno, pf, keys, keyboard, upright piano, klavier, pianoforte, ピアノ, 钢琴",
    "electric_piano": "e piano, el piano, elec piano, rhodes, rhodes piano, wurlitzer, wurli, wurly",
    "harpsichord": "cembalo, clavecin",
    "clavinet": "clav",
    "chromatic_percussion": "vibraphone, vibes, marimba, xylophone, glockenspiel, glock, celesta, bells",
    "organ": "hammond, hammond organ, orgel, orgue, organo",
    "accordion": "akkordeon, accordeon, acordeon, bandoneon",
    "harmonica": "blues harp, mouth harp",
    "acoustic_guitar": """acoustic gtr, ac guitar, ac gtr, guitar acoustic, gtr acoustic, gtr ac, a gtr, nylon guitar,
        classical guitar, steel string guitar, 12 string guitar, akustikgitarre, guitarra acustica, violao""",
    "electric_guitar": "electric gtr, elec gtr, elec guitar, el gtr, e gtr, e guitar, e gitarre, guitar electric",
    "bass": """bass guitar, bass gtr, bass synth, synth bass, basse, bajo, basso, baixo, bas, bassline, 808 bass,
        бас, ベース""",  # noqa: RUF001
    "violin": "vln, fiddle, geige, violine, violon, violino",
    "viola": "vla, bratsche",
    "cello": "celli, vlc, violoncello, violoncelle",
    "contrabass": "double bass, upright bass, string bass, kontrabass, contrebasse, contrabajo",
    "strings": "string, synth strings, streicher, cordes, cuerdas, archi",
    "harp": "harfe, harpe, arpa",
    "voice": """vocal, vox, voc, singer, singing, choir, bv, bgv, acapella, a cappella, rap, gesang, stimme, voix,
        harmonies, adlib, chant, voz, voces, voce, zang, вокал, ボーカル, 人声, 보컬""",
    "trumpet": "tpt, cornet, flugelhorn, trompete, trompette, trompeta",
    "trombone": "tbn, bass trombone, posaune, trombon",
    "horn": "french horn, english horn, cor anglais",
    "brass": "horns, horn section, synth brass",
    "saxophone": "sax, bass sax, saxophon, saxo",
    "bassoon": "fagott",
    "clarinet": "bass clarinet, klarinette, clarinette",
    "flute": "bass flute, flote, flauta, flauto",
    "pipe": "pan flute, whistle, ocarina",
    "synth_lead": "synth, synthesizer, lead synth",
    "synth_pad": "pad, pad synth",
    "ethnic": "banjo, sitar, koto",
    "sound_effects": "sfx",
    "drums": """drum, drumkit, drumset, kit, bass drum, kick, snare, hihat, hat, hh, oh, tom, cymbal, overhead, ride,
        crash, clap, percussion, perc, shaker, tambourine, conga, bongo, schlagzeug, batterie, bateria, batteria,
        барабаны, ドラム""",
}
_ANY_GUITAR = "guitar, gtr, guit, git, gitarre, guitare, guitarra, chitarra, gitaar, гитара, ギター"
# Words that say which take, microphone or part of an instrument a stem is.
_QUALIFIERS = """lead ld backing back background bg main harmony double dbl rhythm solo clean dist distorted
    electric elec acoustic grand alto tenor soprano baritone male female l r left right di amp mic room top bottom
    in out hi high low floor rack dry wet mono stereo stem track take bus sub only fx"""
_WITHOUT = "no without minus sans ohne sin senza"
_MIXTURE = "mix mixes mixture mixtures mixed mixdown master mastered premaster bounce"
_MIXTURE_QUALIFIERS = "full final rough stereo main song all original reference ref down v bit khz"


def _words(name: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name).casefold()
    return re.findall(r"\d+|[^\W\d_]+", without_accents(parted))


def _spellings(listed: str) -> list[str]:
    """Of each name in a list, with its words run together."""
    return ["".join(_words(name)) for name in listed.split(",") if name]


_GUITARS = set(_spellings(_ANY_GUITAR))
_CLASSES = dict.fromkeys(_GUITARS, INSTRUMENTS.index("electric_guitar")) | {
    spelling: number
    for number, name in enumerate(INSTRUMENTS)
    for spelling in _spellings(f"{name},{_OTHER_NAMES.get(name, '')}")
}


class StemName(NamedTuple):
    """What the name of a stem's file says."""

    instrument: int  # NO_INSTRUMENT if it names none or several, or leaves one out, as "no vocals" does.
    title: str  # The words that are not about the instrument, such as the song's name.
    is_mixture: bool = False
    any_guitar: bool = False  # It does not say which kind of guitar, and `instrument` is the electric one.


def parse(name: str, song: str = "") -> StemName:
    """What a file's name, less its extension, says. The words of `song`, such as "Piano Man", name no instrument."""
    words = _without(_words(name), _words(song))
    found, rest, at = [], [], 0
    while at < len(words):
        for length in (3, 2, 1):
            phrase = "".join(words[at : at + length])
            if spelling := _known(phrase):
                found.append(spelling)
                break
        else:
            rest.append(words[at])
        at += length
    qualifiers = _QUALIFIERS.split()
    title = " ".join(word for word in rest if word not in qualifiers)
    title = title if any(map(str.isalpha, title)) else ""
    classes = {_CLASSES[spelling] for spelling in found}
    negated = any(
        word in _WITHOUT.split() and not after.isdecimal() for word, after in itertools.pairwise(words)
    )
    if len(classes) == 1 and not negated:
        return StemName(classes.pop(), title, any_guitar=all(spelling in _GUITARS for spelling in found))
    return StemName(NO_INSTRUMENT, title, is_mixture=not found and _name_a_mixture(rest))


def _known(phrase: str) -> str:
    """The spelling in `_CLASSES` that a phrase is, or is the plural of; else ""."""
    if phrase == "bassdrums":  # Two instruments, and not a kick drum.
        return ""
    return next((its for its in (phrase, phrase.removesuffix("s")) if its in _CLASSES), "")


def _name_a_mixture(words: list[str]) -> bool:
    own = {word for word in words if not word.isdecimal()}
    return bool(own & {*_MIXTURE.split(), "full"}) and own <= {
        *_MIXTURE.split(),
        *_MIXTURE_QUALIFIERS.split(),
    }


def is_accompaniment(name: str) -> bool:
    """Whether a name says that its file has the rest of the band, as "Song (Instrumental)" does."""
    words = _words(name)
    return words == ["other"] or bool({"instrumental", "accompaniment", "karaoke"} & {*words})


def is_about_a_stem(text: str) -> bool:
    """Whether a text such as "Lead" or "Drums" only says what a stem is, and so is not a song's name."""
    return any(map(str.isalpha, text)) and not parse(text).title


def _without(words: list[str], song: list[str]) -> list[str]:
    """Less the song's name at the start or the end, unless that is all there is."""
    if song and len(words) > len(song):
        if words[: len(song)] == song:
            return words[len(song) :]
        if words[-len(song) :] == song:
            return words[: -len(song)]
    return words

"""The pieces that MAPS's real piano plays, which are kept out of training under any name."""

import re
from pathlib import Path

PIECES = frozenset(
    """
    alb_se2 bk_xmas1 bk_xmas4 bk_xmas5 bor_ps6 chpn-e01 chpn-p14 chpn-p15 chpn-p19 chpn-p4 chpn_op25_e3 chpn_op25_e4
    chpn_op33_2 chpn_op35_1 chpn_op66 chpn_op7_1 deb_clai deb_menu grieg_butterfly grieg_kobold liz_et6 liz_et_trans5
    liz_rhap02 liz_rhap09 liz_rhap12 mendel_op62_5 muss_1 mz_311_1 mz_331_2 mz_331_3 mz_332_2 mz_333_2 mz_333_3
    mz_545_3 mz_570_1 pathetique_1 pathetique_2 pathetique_3 schu_143_1 schu_143_3 schub_d760_3 schuim-1 schumm-1
    scn15_11 scn15_12 scn15_6 scn15_9 scn16_3 scn16_4 ty_maerz ty_mai ty_november waldstein_1
    """.split()  # noqa: SIM905
)
_ALIASES = {"chpn_op10_e01": "chpn-e01"}
PIANOS = ("ENSTDkAm", "ENSTDkCl")

# The folders in which ASAP has them.
_IN_ASAP = re.compile(
    r"""/( Beethoven/Piano_Sonatas/(8-[123]|21-1) | Mozart/Piano_Sonatas/(11-3|12-2)
         | Chopin/(Etudes_op_10/1|Etudes_op_25/4|Sonata_2/1st)
         | Liszt/(Gran_Etudes_de_Paganini/6|Transcendental_Etudes/5) | Schumann/Kreisleriana/[34]
         | Schubert/(Impromptu_op.90_D.899/1|Moment_Musical_no_1|Wanderer_fantasie)
         )(_[^/]*)?/[^/]*$""",
    re.VERBOSE,
)


def is_its_piece(name: str) -> bool:
    """Whether MAPS has a Disklavier recording of the piece of that name."""
    return _ALIASES.get(name, name) in PIECES


def named_as_its_piece(midi: Path) -> bool:
    """By ASAP's folders, or by the file names of MAPS and of its source, piano-midi.de."""
    name = re.sub(r"^MAPS_MUS-(.*)_[^_]*$|_format0$", r"\1", midi.stem)
    return is_its_piece(name) or bool(_IN_ASAP.search(midi.as_posix()))

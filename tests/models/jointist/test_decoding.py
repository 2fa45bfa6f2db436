import numpy as np
import pytest

from jaxslots.models.jointist.decoding import InstrumentRolls, decode
from jaxslots.music import note_table, rolls

RATE = 31.25


@pytest.mark.parametrize(
    ("strength", "shares", "unison", "players"),
    [
        (1.0, (0.8, 0.2, 0.0, 0.0), 0, [0]),
        (1.0, (0.8, 0.2, 0.0, 0.0), 1, [0, 1]),
        (1.0, (0.9, 0.09, 0.01, 0.0), 0.45, [0, 1]),
        (1.0, (0.8, 0.2, 0.0, 0.0), 0.2, [0]),
        (1.0, (0.85, 0.05, 0.05, 0.05), 0.6, [0]),
        (1.0, (0.0, 0.0, 0.4, 0.6), 0, [3]),
        (1.0, (0.24, 0.28, 0.24, 0.24), 0, [1]),
        (0.4, (0.9, 0.1, 0.0, 0.0), 0, [0]),
        (0.4, (0.24, 0.28, 0.24, 0.24), 0, []),
    ],
)
def test_a_note_goes_to_its_likely_players_unless_it_is_faint_and_in_doubt(strength, shares, unison, players):
    note = rolls.to_rolls(note_table.table([8 / RATE], [0.8], 60), 32, RATE)
    onset, frame = (
        roll[:, None] * np.array(shares, "f")[:, None] for roll in (strength * note.onset, note.frame)
    )
    given = InstrumentRolls(onset, frame, np.ones_like(onset), np.full_like(onset[:, :1], unison))
    notes = decode(given, range(4), RATE, 0.3, 0.5)
    assert sorted(notes["instrument"]) == players and (notes["pitch"] == 60).all()

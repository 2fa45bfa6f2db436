"""Results as HTML, for notebooks. Pictures and sounds are inside it, and all text is escaped here."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import soundfile
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Clip = Float[np.ndarray, " samples"]  # At RATE.

RATE = 32_000
# Of one player, and of all of a result's players together. A second adds about 11 kB to the notebook.
PLAYER_SECONDS, RESULT_SECONDS = 60.0, 300.0

_PEAK = 0.9
_MP3_64_KBPS = 0.88  # libsndfile's compression level, at RATE.
_CELL = 'style="text-align:left;vertical-align:middle;padding:2px 12px 2px 0"'


def seconds_each(players: int) -> float:
    """How many seconds each of a result's players holds at most."""
    return min(PLAYER_SECONDS, RESULT_SECONDS / max(players, 1))


def page(
    title: str,
    figure: "Figure",
    clips: Sequence[tuple[str, Clip]],
    *,
    seconds: float,
    start: float = 0.0,
    facts: Mapping[str, str] | None = None,
) -> str:
    """HTML with a title, a figure, a row for each fact and an audio player for each labelled clip.

    The clips begin `start` seconds into a recording of `seconds`, and keep their relative levels.
    """
    most = int(seconds_each(len(clips)) * RATE)
    clips = [(label, clip[:most]) for label, clip in clips if len(clip)]
    peak = max((float(np.abs(clip).max()) for _, clip in clips), default=0.0)
    rows = [(name, html.escape(text)) for name, text in (facts or {}).items()]
    rows += [(label, _player(clip / (peak or 1) * _PEAK)) for label, clip in clips]
    parts = [f"<p><b>{html.escape(title)}</b></p>", _picture(figure, title), _table(rows)]
    played = max((len(clip) for _, clip in clips), default=0) / RATE
    if clips and played < seconds - 1:
        span = f"{_clock(start)} to {_clock(start + played)} of {_clock(seconds)}"
        parts.append(f"<p><small>The players hold {span}. <code>save</code> writes everything.</small></p>")
    return f"<div>{''.join(parts)}</div>"


def _table(rows: Iterable[tuple[str, str]]) -> str:
    """Each row is a plain label, and HTML."""
    cells = (f"<tr><td {_CELL}>{html.escape(label)}</td><td {_CELL}>{cell}</td></tr>" for label, cell in rows)
    # Jupyter would take what stands between two dollar signs for a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'


def _picture(figure: "Figure", description: str) -> str:
    figure.savefig(png := io.BytesIO(), format="png")
    return f'<img src="{_uri("image/png", png)}" alt="{html.escape(description)}" style="max-width:100%">'


def _player(clip: Clip) -> str:
    mp3 = io.BytesIO()
    soundfile.write(mp3, clip, RATE, format="MP3", bitrate_mode="CONSTANT", compression_level=_MP3_64_KBPS)
    return f'<audio controls src="{_uri("audio/mpeg", mp3)}" style="height:32px;display:block"></audio>'


def _uri(kind: str, content: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(round(seconds), 60))

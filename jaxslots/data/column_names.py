"""What the header of a table of labels says that each column holds, in the languages that people write it in."""

import re

from jaxslots.music.names import without_accents

# Of a name with several of these words, the role that comes first here counts: "chord start time" is a start.
_WORDS = {
    "other": """confidence conf probability prob score strength weight bpm comment comments remark remarks
        format color colour channel track instrument file filename path annotator meter metre signature sig
        konfidenz kommentar bemerkung confiance commentaire confianza comentario""",
    "duration": """duration dur length len dauer länge durée longueur duración duração durata duur lengte längd
        varighed varighet kesto trwania długość délka trvání süre длительность продолжительность тривалість
        長さ 持続時間 时长 持续时间 長度 길이""",
    "end": """end ends endtime stop offset offsettime finish until to t1 ende endzeit bis schluss fin final finale
        fim fine einde eind eindtijd slut slutt loppu koniec konec bitiş vége конец окончание кінець
        終了 終了時間 終了時刻 结束 结束时间 結束 끝 종료""",
    "start": """start starts starttime begin beginning onset onsettime from t0 anfang beginn startzeit von début inicio
        comienzo inizio begintijd starttid början alku początek začátek başlangıç kezdet начало початок
        開始 開始時間 開始時刻 开始 开始时间 시작""",  # noqa: RUF001
    "time": """time times t timestamp timecode seconds second secs sec ms milliseconds zeit zeitpunkt sekunden temps
        secondes tiempo tempo segundos secondi tijd tid aika czas čas zaman idő время час
        時間 時刻 时间 秒 시간""",
    "velocity": "velocity vel anschlag anschlagstärke vélocité velocidad velocità",
    "chord": """chord chords harmony akkord akkorde accord accords acorde acordes accordo accordi akkoord ackord
        sointu akord akor аккорд аккорды акорд コード 和音 和弦 코드""",
    "key": """key keys tonality tonart tonalité tonalidad tonalidade tonalità toonsoort sävellaji tonacja tónina
        тональность 調 キー 调 调性 조성""",
    "pitch": "pitch midipitch midi note notenumber tonhöhe hauteur nota altura noot нота 音高",
    "downbeat": "downbeat downbeats isdownbeat taktanfang",
    "beat": """beat beats position pos count schlag zählzeit battement pulso pulsación batida battito tel slag доля
        拍 节拍 박자""",
    "bar": "bar bars measure measures takt mesure compás compasso battuta misura maat tahti такт 小節 小节 마디",
    "section": "section sections segment segments structure abschnitt lyric lyrics word words",
    "label": """label labels name value text annotation marker description bezeichnung wert étiquette nom valeur
        etiqueta nombre valor etichetta nome valore naam метка название ラベル 标签""",
    "index": "index idx id unnamed row no nr n num number nummer numéro indice номер 番号 序号",
}
# Seconds in each unit of time. Those of None cannot be turned into seconds.
_UNITS: dict[str, float | None] = {
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds", "millisekunden", "мс"), 1e-3),
    **dict.fromkeys(("us", "μs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minutes", "minuten"), 60.0),
    **dict.fromkeys(("sample", "samples", "frame", "frames", "tick", "ticks", "quarters"), None),
}
_SECONDS = {"s", "sec", "secs", "second", "seconds"}
# In the Romance languages these mean a time or a beat, and "tempo" may also be in beats a minute.
TIME_OR_BEAT = {"temps", "tiempo", "tempo"}
TIMES = ("start", "end", "duration")


def words(text: str) -> list[str]:
    """In lower case and without accents. "OnsetTime (s)" is onset, time and s."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall(r"(?:[^\W_]|\ufffd)+", without_accents(parted))


def _spellings(listed: str) -> set[str]:
    """Each word, and what is left of a Latin one in a legacy code page, whose accented letters are lost."""
    lost = [re.sub(r"[^a-z]", "\ufffd", word) for word in listed.split() if re.search("[a-z]", word)]
    return {*words(listed), *lost}


_ROLES = {role: _spellings(listed) for role, listed in _WORDS.items()}


def role(name: str) -> str:
    """One of the keys of `_WORDS`, with "start" for "time"; or "" for a name that is not known."""
    own = set(words(name))
    found = next((role for role, known in _ROLES.items() if own & known), "")
    if (found in ("", "beat", "index") and own & {*_UNITS, *_SECONDS}) or found == "time":
        return "start"
    return "index" if name.strip() == "#" else found


def unit(name: str) -> float | None:
    """The seconds in the unit that a column of times names: 1 if it names none, and None for samples or ticks."""
    own = words(name)
    if _SECONDS & {*own}:
        return 1.0
    if own[1:] and own[-1] in ("beats", "bars"):
        return None
    return next((_UNITS[word] for word in own if word in _UNITS), 1.0)


def is_default(cells: list[str]) -> bool:
    """Whether these are the names that pandas gives to columns that have none: 0, 1, 2 and so on."""
    named = cells[not cells[0] :]
    return named == [str(place) for place in range(len(named))]

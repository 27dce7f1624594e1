"""What a heading says: its name, its unit, and whether it speaks of time."""

import re
import unicodedata
from functools import lru_cache

from tvpfit.spec.observations import SECONDS

_TIME_UNITS = {
    spelling: seconds
    for seconds, spellings in (
        (1e-9, "ns nanosecond"),
        (1e-6, "us μs usec micros microsecond"),
        (1e-3, "ms msec millis millisecond"),
        (SECONDS["second"], "s sec second"),
        (SECONDS["minute"], "min minute"),
        (SECONDS["hour"], "h hr hour"),
        (SECONDS["day"], "d day"),
        (SECONDS["week"], "wk week"),
        (SECONDS["year"], "yr year"),
    )
    for spelling in spellings.split()
}
_SYMBOL = r"[fpnuμmcdhkMG]?(?:m|g|s|A|K|V|W|J|N|Pa|Hz|Ω|[oO]hms?|F|H|C|S|L|l|M|mol|bar|rad|eV|Wh|Ah|Nm)"
_WORD = (
    r"(?i:°\s?[CFK]?|%\s?(?:RH)?|‰|deg(?:rees?)?[ _]?[CFK]?|celsius|fahrenheit|kelvin|rpm|pp[mbt]|psi|atm|torr|mmHg"
    r"|dBm?|lux|a\.?u\.?|[rm]?[AF]U|units?|counts?|cells|in|ft|lbf?|min|hr?|d|secs?|vdc|vac"
    r"|(?:milli|micro|kilo|centi)?(?:volt|amp|ampere|watt|newton|met(?:er|re)|gram|lit(?:er|re)|pascal|joule)s?)"
)
_FACTOR = rf"(?:{_SYMBOL}|{_WORD})(?:\^?[-−]?\d)?"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[/·*. ]{_FACTOR}){{0,3}}")
# What loggers put under a heading instead of a unit: a format, or how the value was sampled.
_REMARK = re.compile(
    r"(?i)[(\[].*[)\]]|-+|1|#|mo|dy|mn|ts|rn|smp|avg|tot|max|std|sequence|utc|date|time|date time|index"
    r"|(?:([ymdhs])\1++[-/.: ]*)+"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_TAIL = re.compile(r"\s*(?:/|_|\sin\s|\s)\s*")
_TIME_WORD = "time|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間"
_OF_THE_WHOLE = "elapsed|rel|relative|test|run|total|cumulative|sample"
_TIME = re.compile(rf"(?:{_OF_THE_WHOLE})?(?:{_TIME_WORD})(?:elapsed)?|elapsed|times")
_DATE = re.compile(
    r"(date|datum|fecha|дата|日期|日付)(and)?(time|zeit|uhrzeit|heure|hora)?|timestamp|epoch|unix(time)?"
)

_ANY_TIME_WORD = re.compile(rf"t|{_TIME_WORD}|times|timestamp|stamp|date|datetime|elapsed|epoch|clock")
# Such as "steptime", "Laufzeit" and "days since".
_MENTION = re.compile(rf"\w*(time|zeit)|{_ANY_TIME_WORD.pattern}|duration|days|hours|minutes|seconds|millis|micros")
# Words part at signs and digits, and where a capital follows a small letter.
_WORD_OF_HEADING = re.compile(r"\d+|[^\W\d_](?:(?<![a-z])[A-Z]|[^\W\d_A-Z])*")
# Words that only say that a column numbers or names something.
_NUMBERING = re.compile(r"id|no|nr|num|number|name|code|label|index|idx|#")
# Things that each have a record of their own.
_SUBJECT = re.compile(
    r"u?subj(ect)?|patient|participant|individual|animal|mouse|rat|well|row|col|column|sample|specimen|run|series"
    r"|experiment|trial|channel|sensor|probe|device|node|station|site|location|chamber|reactor|vessel|tank|plot"
    r"|port|inlet|variable|parameter|quantity|analyte|dv|cmt"
)
# Stretches of one record.
_PHASE = re.compile(r"step|cyc|cycle|phase|stage|segment|mode|md|state|status|command|ns|loop")
_CALENDAR = re.compile(r"(week)?day(ofweek|name)?|dow|doy|hour|ampm|week|month|quarter|season|year")
_REPLICATE = re.compile(r"(tech(nical)?)?(rep|replicate|repeat|repetition|reading)(id|no|nr|number)?")


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:300]).strip()


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time; None for any other unit. S and H are siemens and henry."""
    unit = _normal(unit).strip("()[]. ")
    if len(unit) > 2:
        unit = unit.casefold()
    return _TIME_UNITS.get(unit) or (_TIME_UNITS.get(unit.removesuffix("s")) if len(unit) > 2 else None)


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(_normal(text)) is not None or seconds_in(text) is not None


def is_unit_or_remark(text: str) -> bool:
    return is_unit(text) or (len(text) < 30 and _REMARK.fullmatch(text) is not None)


def name_and_unit(heading: str) -> tuple[str, str]:
    """`Time (s)`, `Time [s]`, `Time, s`, `Time / s` and `Time in s` all give ("Time", "s")."""
    return _name_and_unit(_normal(heading))


# A batch asks about each heading of a plate for each of its wells.
@lru_cache(maxsize=4096)
def _name_and_unit(text: str) -> tuple[str, str]:
    bracketed = [inner.strip() for inner in _BRACKETS.findall(text)]
    name, _, after_comma = _BRACKETS.sub(" ", text).partition(",")
    name = name.strip()
    units = [*filter(None, [after_comma.strip(), *bracketed])]
    if not units:
        for gap in _TAIL.finditer(name):
            head = name[: gap.start()]
            tail = name[gap.end() :]
            # "x_m" and "Sensor A" may well be names in full, but "time_s" is not.
            sure = "/" in gap[0] or "in" in gap[0] or tail[:1] in "°%" or _TIME.fullmatch(folded(head)) or head == "t"
            if head and sure and is_unit(tail):
                return head, tail
    return name or text, next(filter(is_unit, units), units[0] if units else "")


def folded(text: str) -> str:
    """Without case, spaces and punctuation, but for the primes and signs that make another quantity."""
    return re.sub(r"[^\w'′+*/^]|_", "", _normal(text).casefold())


def says_time(heading: str) -> bool:
    return _TIME.fullmatch(folded(name_and_unit(heading)[0])) is not None


def says_date(heading: str) -> bool:
    return _DATE.fullmatch(folded(name_and_unit(heading)[0]).replace("/", "")) is not None


def speaks_of_time(heading: str) -> bool:
    return name_and_unit(heading)[0] == "t" or says_time(heading) or says_date(heading)


def counts_time(heading: str) -> bool:
    """Headed "Day" or "minutes", say."""
    name = name_and_unit(heading)[0].casefold()
    return (len(name) > 2 and seconds_in(name) is not None) or name in ("month", "months")


def words_of(heading: str) -> list[str]:
    """Those of its name, in small letters: `StepTime_2 (s)` gives step, time and 2."""
    return [word.casefold() for word in _WORD_OF_HEADING.findall(name_and_unit(heading)[0])]


def is_time_word(word: str) -> bool:
    return _ANY_TIME_WORD.fullmatch(word) is not None


def mentions_time(heading: str) -> bool:
    return any(_MENTION.fullmatch(word) for word in words_of(heading) if word != "t") or bool(_unit_in_name(heading))


def _unit_in_name(heading: str) -> str:
    """The unit of time in a name that says no more than that, such as `Minutes` or `elapsed_ms`; else ""."""
    words = words_of(heading)
    rest = [word for word in words if not is_time_word(word) and not re.fullmatch(f"{_OF_THE_WHOLE}|in", word)]
    # By itself, "s" or "h" may be any quantity.
    if len(rest) == 1 and seconds_in(rest[0]) and (counts_time(heading) or any(map(is_time_word, words))):
        return rest[0]
    return ""


def unit_of_times(heading: str, unit: str) -> str:
    """The unit of a column that is known to hold times, and so is not in siemens, henry or metres."""
    if f"({unit})" in heading or f"[{unit}]" in heading:
        return {"S": "s", "H": "h", "m": "min"}.get(unit, unit)
    return unit or _unit_in_name(heading)


def _thing_numbered(heading: str) -> str:
    """`Step_Index`, `STEPID` and `Step` all give "step". A bare `ID` gives ""."""
    words = words_of(heading)
    while words and _NUMBERING.fullmatch(words[-1]):
        words.pop()
    return words[-1].removesuffix("id") if words else ""


def names_phase(heading: str) -> bool:
    thing = _thing_numbered(heading)
    return not _SUBJECT.fullmatch(thing) and any(map(_PHASE.fullmatch, (*words_of(heading), thing)))


def names_calendar(heading: str) -> bool:
    return any(map(_CALENDAR.fullmatch, words_of(heading)))


def names_subject(heading: str) -> bool:
    if _SUBJECT.fullmatch(_thing_numbered(heading)):
        return True
    return words_of(heading)[-1:] == ["id"] and not names_phase(heading)


def names_replicate(heading: str) -> bool:
    return _REPLICATE.fullmatch(folded(heading)) is not None

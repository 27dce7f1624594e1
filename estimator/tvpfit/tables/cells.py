"""What one cell looks like: blank, a value or words. This finds the table; the exact reading comes later."""

import math
import re
import unicodedata
from enum import Enum

from tvpfit.tables.dates import looks_like_time
from tvpfit.tables.headings import is_unit

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "nat", "null", "none", "missing", "#n/a", "#na", "#nv", "<na>"}
    | {"-", "--", "---", "—", ".", "?"}
)
_NUMBER = r"(?:[-+] *)?(?:\d+(?:[ '’]\d{3}(?!\d))*(?:[.,]\d+)*\.?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_BARE = re.compile(rf"{_NUMBER}|\({_NUMBER}\)|{_NUMBER}-")
_WITH_UNIT = re.compile(rf"({_NUMBER}) ?([^\d\s.,+-].*)")
_LIMITS = {"<": "<", "≤": "<", ">": ">", "≥": ">"}
_SIGNS = str.maketrans("−–‐", "---", "\u200b\u200e\u200f\ufeff")
# No number or date is longer, and the patterns need not be run on an essay.
_LONGEST = 80


class Kind(Enum):
    BLANK = 0
    VALUE = 1
    WORDS = 2


def plain(cell: str) -> str:
    """Full-width digits, no-break spaces and typographic minus signs in their ordinary form."""
    if cell.isascii():
        return cell
    # NFKC would also turn 10² into 102.
    kept = (sign if unicodedata.category(sign) == "No" else unicodedata.normalize("NFKC", sign) for sign in cell)
    return "".join(kept).translate(_SIGNS).strip()


def split_unit(cell: str) -> tuple[str, str]:
    """ "1.5 mV" as its number and its unit. Any other cell comes back whole."""
    match = _WITH_UNIT.fullmatch(cell) if len(cell) <= _LONGEST else None
    return (match[1], match[2]) if match and is_unit(match[2]) else (cell, "")


def split_limit(cell: str) -> tuple[str, str]:
    """ "<0.01" as its sign and the rest. Any other cell has no sign."""
    return (_LIMITS[cell[0]], cell[1:].removeprefix("=").lstrip()) if cell[:1] in _LIMITS and cell[1:] else ("", cell)


def is_number(cell: str) -> bool:
    return len(cell) <= _LONGEST and _BARE.fullmatch(cell) is not None


def as_float(cell: str) -> float | None:
    """A first look at a number with no thousands in it. Its exact reading comes later."""
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def kind_of(cell: str) -> Kind:
    if is_number(cell):
        return Kind.VALUE
    if len(cell) > _LONGEST:
        return Kind.WORDS
    cell = plain(cell)
    if cell.casefold() in MISSING:
        return Kind.BLANK
    return Kind.VALUE if looks_like_time(cell) or is_number(split_unit(split_limit(cell)[1])[0]) else Kind.WORDS


def is_comment(start: str) -> bool:
    """Whether a line that starts so is a comment. A spreadsheet's error, such as #DIV/0!, is not."""
    return start.startswith(("#", "%", "//", "!", "```")) and not re.match(r"#(N/?A|NV\b|[A-Z/0]+[!?]|#+$)", start)

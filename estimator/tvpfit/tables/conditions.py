"""The columns that a plate reader writes beside its wells: its temperature, its gases and its count of cycles."""

import re

from tvpfit.tables.column import Column

# Gen5 writes "T° 600", whose degree sign often arrives in another encoding.
_CONDITION = re.compile(
    r"^\W*(temp(erature?)?|t\s?[^\x00-\x7f]+|c?o2|humidity|cycle(\s*n[or])?)(?![a-z])|°\s?[cf]\b|^t$", re.IGNORECASE
)


def conditions_among(columns: list[Column]) -> list[Column]:
    """None if they are most of the columns: temperatures are then what was measured."""
    found = [column for column in columns if _CONDITION.search(column.heading)]
    return found if 2 * len(found) <= len(columns) else []

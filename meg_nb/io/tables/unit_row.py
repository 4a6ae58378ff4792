"""A row of units under a table's header."""

import re

from meg_nb.io import units
from meg_nb.io.tables.cells import Cells, is_number

_SPELLINGS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|milliseconds?",
    "m": r"m|met(re|er)s?",
    "cm": r"cm|centimet(re|er)s?",
    "mm": r"mm|millimet(re|er)s?",
    "": r"[-–—#]*|n/?a|none|a\.? ?u\.?|arb.*|units?:?|text|label|name|index|count|code",
}


def _spelled(cell: str) -> str:
    text = re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip().removeprefix("in ")
    known = (unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, text.casefold()))
    return next(known, text)


def sensor_scale(unit: str) -> tuple[float, bool] | None:
    """The factor to SI of a field such as "fT/cm" or "fT/nAm", and whether it is a gradient."""
    per_moment = re.fullmatch(r"(.*?) ?/ ?\(?([munpfµμ]?)A[ ·*.]?m\)?", unit)
    field = units.field_unit(per_moment[1].strip("()") if per_moment else unit)
    moment = units.PREFIXES[per_moment[2]] if per_moment else 1.0
    return field and (field[0] * field[1] / moment, field[2])


def unit_row(cells: Cells) -> list[str] | None:
    """Each column's unit, if the second row gives them. A row of missing values is not one."""
    if len(cells.text) < 3 or any(map(is_number, cells.text[1])):
        return None
    row = [_spelled(cell) for cell in cells.text[1]]
    is_unit = (unit in units.LENGTHS or unit in units.TIMES or sensor_scale(unit) for unit in row)
    return row if any(is_unit) and any(map(is_number, cells.text[2])) else None

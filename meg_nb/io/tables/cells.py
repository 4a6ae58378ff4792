"""Text tables as people save them, read into clean cells. What is ambiguous is refused."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import numpy as np

from meg_nb.support.checks import Array
from meg_nb.support.file_errors import FileError, reading
from meg_nb.support.files import PathLike
from meg_nb.support.text import read_text
from meg_nb.support.wording import worded

_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eE][+-]?\d+)?")
_MOST_EMPTY = 1_000_000  # cells that short rows are filled up with


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


@dataclass(frozen=True, eq=False)
class Cells:
    """A rectangle of text, without titles and empty rows."""

    path: Path
    text: Array  # of Python strings
    lines: Array  # each cell's line in the file
    separator: str
    decimal: str | None

    def __getitem__(self, index: tuple[slice | Array, slice | Array]) -> "Cells":
        return replace(self, text=self.text[index], lines=self.lines[index], decimal=self._mark)

    def transposed(self) -> "Cells":
        return replace(self, text=self.text.T, lines=self.lines.T)

    def fault(self, problem: str) -> FileError:
        return FileError(f"{self.path}: {problem}")

    def words(self) -> list[str]:
        for cell, line in zip(self.text.flat, self.lines.flat, strict=True):
            if "\ufffd" in cell:
                raise self.fault(
                    f"line {line} has {cell!r}, which is not UTF-8, and its code page cannot be "
                    "known. "
                    + worded(
                        "Save it as 'CSV UTF-8', or give mn.from_files encoding='cp1252'.",
                        page="Save it as 'CSV UTF-8'.",
                    )
                )
            if not cell:
                raise self.fault(f"line {line} has an empty cell where a name belongs. Fill it in.")
        return [str(cell) for cell in self.text.flat]

    @cached_property
    def _mark(self) -> str:
        """The decimal mark, if the numbers that have one leave no doubt."""
        if self.decimal is not None:
            return self.decimal
        doubtful = None
        for cell, line in zip(self.text.flat, self.lines.flat, strict=True):
            marks = [str(sign) for sign in cell if sign in ".,"]
            if not marks or not is_number(cell):
                continue
            if len(set(marks)) == 2:
                return marks[-1]
            if len(marks) > 1:
                return "," if marks[0] == "." else "."
            grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell)
            if not grouped or (marks == ["."] and self.separator != ";"):
                return marks[0]
            doubtful = doubtful or (cell, line)
        if doubtful:
            raise self.fault(
                f"line {doubtful[1]} has {doubtful[0]!r}, which could be a decimal or thousands. "
                + worded(
                    "Give mn.from_files decimal='.' or decimal=','.",
                    page="Save it with decimal points, and no mark for thousands.",
                )
            )
        return "."

    def numbers(self) -> Array:
        mark, point = self._mark, re.escape(self._mark)
        group = "[" + ",."[mark == ","] + "' ]"
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({point}\d*)?")
        plain = re.compile(rf"[+-]?(\d+({point}\d*)?|{point}\d+)([eE][+-]?\d+)?")
        values = []
        for cell, line in zip(self.text.flat, self.lines.flat, strict=True):
            digits = cell
            if not plain.fullmatch(cell):
                if not grouped.fullmatch(cell):
                    found = repr(cell) if cell else "an empty cell"
                    raise self.fault(
                        f"line {line} has {found} where a number belongs (the decimal mark here "
                        f"is {mark!r}). Correct or remove it."
                    )
                digits = re.sub(group, "", cell)
            values.append(float(digits.replace(mark, ".")))
            if math.isinf(values[-1]):
                raise self.fault(f"line {line} has {cell[:20]!r}, which is too large. Correct it.")
        return np.reshape(values, self.text.shape)


def _split(text: str, separator: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        text = "\n".join(line.strip() for line in text.splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def _separator(text: str) -> str:
    """The first that splits most of the leading lines. Commas may be decimal, so come late."""
    start = "\n".join(text.splitlines()[:60])
    for separator in "\t;|, ":
        widths = Counter(len(row) for _, row in _split(start, separator))
        if sum(count for width, count in widths.items() if width > 1) > widths.total() / 2:
            return separator
    return ","


def read_cells(name: PathLike, decimal: str | None = None, encoding: str | None = None) -> Cells:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    with reading(name, "a table", quiet=False) as path:
        text = read_text(path, encoding)
        declared = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)
        text = text[declared.end() - 1 :] if declared else text
        separator = declared[1] if declared else _separator(text)
        rows = _split(text, separator)
    filled = [sum(map(bool, row)) for _, row in rows]
    usual = Counter(filled[len(filled) // 2 :]).most_common(1)[0][0] if rows else 0
    # Titles and notes stand above the table, and fill fewer cells than it does.
    titles = (_is_title(row, count, usual) for (_, row), count in zip(rows, filled, strict=True))
    rows = rows[sum(takewhile(bool, titles)) :]
    if not rows:
        raise FileError(f"{path} holds no table. Copy or export it again.")
    rows[0][1][0] = rows[0][1][0].removeprefix("#").strip()  # as NumPy writes a header
    line, width = max(((line, len(row)) for line, row in rows), key=lambda pair: pair[1])
    if len(rows) * width > _MOST_EMPTY + 2 * sum(len(row) for _, row in rows):
        raise FileError(f"{path}: line {line} has {width:,} cells, far more than most. Correct it.")
    table = np.full((len(rows), width), "", dtype=object)
    for cells, (_, row) in zip(table, rows, strict=True):
        cells[: len(row)] = row
    table = table[:, (table != "").any(axis=0)]
    lines = np.broadcast_to(np.array([line for line, _ in rows])[:, None], table.shape)
    return Cells(path, table, lines, separator, decimal)


def _is_title(row: list[str], filled: int, usual: int) -> bool:
    numbers = sum(map(is_number, row))
    return (
        2 * numbers <= filled
        and not is_number(row[0])
        and filled < usual
        and filled <= max(usual // 2, 1)
    )

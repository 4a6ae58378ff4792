"""The names of an atlas's labels, from a lookup table, a CSV file or BIDS's dseg.tsv."""

import csv
import re
from pathlib import Path

from meg_nb.support.file_errors import FileError, reading
from meg_nb.support.text import read_text

_NUMBER_HEADINGS = ("index", "id", "number", "value", "label")
_NAME_HEADINGS = ("name", "region", "label")
_NUMBERED = re.compile(r'\s*"?\d+(?:\.0*)?"?( *[\t,;|]| +)\s*\S')


def _cells(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        # A name may hold spaces, and a colour or AAL's code may follow it.
        return re.sub(r"((\s+\d+){3,4}|\s+\d{4})\s*$", "", line.rstrip()).split(maxsplit=1)
    (row,) = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in row]


def _columns(header: list[str]) -> tuple[int, int]:
    """Of the numbers and the names: as the header says, or else the first two."""
    titles = [title.casefold() for title in header]
    name = next((titles.index(title) for title in _NAME_HEADINGS if title in titles), None)
    numbers = [titles.index(title) for title in _NUMBER_HEADINGS if title in titles]
    number = next((column for column in numbers if column != name), 0)
    return number, number + 1 if name is None else name


def read_label_names(path: Path) -> dict[int, str]:
    with reading(path, "a table of label numbers and names", quiet=False):
        lines = read_text(path).splitlines()
    numbered = [(at, start) for at, line in enumerate(lines) if (start := _NUMBERED.match(line))]
    if not numbered:
        raise FileError(f"{path}: no line begins with a label's number. Put the numbers first.")
    first, separator = numbered[0][0], numbered[-1][1][1][-1]
    header = next((line for line in reversed(lines[:first]) if re.search(r"\w", line)), "")
    number, name = (0, 1) if separator == " " else _columns(_cells(header, separator))
    names: dict[int, str] = {}
    for at, _ in numbered:
        row, where = _cells(lines[at], separator), f"{path}: line {at + 1}"
        if "\ufffd" in lines[at]:
            raise FileError(f"{where} is not UTF-8. Save the file as UTF-8.")
        label, text = (row[column] if column < len(row) else "" for column in (number, name))
        if not re.fullmatch(r"\d+(\.0*)?", label) or not re.search(r"[^\d.]", text):
            raise FileError(
                f"{where} does not give a label's number and then its name. Put those first, or "
                "head their columns 'index' and 'name'."
            )
        if names.setdefault(int(float(label)), text) != text:
            raise FileError(f"{where} gives label {label} a second name. Remove one.")
    # AAL3 repeats the number after each name. In "1 Network 1", it is all that names the region.
    plain = {label: re.sub(rf"\s+{label}$", "", text) for label, text in names.items()}
    is_repeated = sum(plain[label] != names[label] for label in names) > max(len(names) / 2, 1)
    return plain if is_repeated and len(set(plain.values())) == len(plain) else names

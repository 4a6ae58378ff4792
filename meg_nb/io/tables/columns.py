"""What the cells of a data, lead field, position or event table mean."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from meg_nb.io import units
from meg_nb.io.tables.cells import Cells, is_number, read_cells
from meg_nb.io.tables.unit_row import sensor_scale, unit_row
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.files import PathLike

_ROLES = {
    "time": ("time", "times", "t"),
    "trial": ("trial", "epoch"),
    "condition": ("condition", "trial type", "event", "stimulus", "value"),
    "sensor": ("sensor", "sensors", "channel", "channels", "name", "label", "ch name"),
    "type": ("type", "sensor type"),
    "onset": ("onset", "latency"),
    "orientation": ("orientation", "direction"),
    "voxel": ("voxel",),
    "x": ("x",),
    "y": ("y",),
    "z": ("z",),
}
_MEASURES = dict.fromkeys(("time", "onset"), units.TIMES) | dict.fromkeys("xyz", units.LENGTHS)
_HEADING = re.compile(r"(.*?)(?:[ (\[/]+(s|ms|m|cm|mm)[)\]]?)?")
_SUMMARY = re.compile(r"(grand )?(totals?|sums?|means?|averages?):?", re.IGNORECASE)


def _role(heading: str) -> tuple[str | None, str | None]:
    """What a column is for, whatever its case, and the unit that its heading gives."""
    match = _HEADING.fullmatch(re.sub(r"[\s_-]+", " ", heading.casefold()))
    assert match is not None
    return next((role for role, names in _ROLES.items() if match[1] in names), None), match[2]


@dataclass(frozen=True, eq=False)
class Table:
    """Cells under a header, with the columns of the wanted roles picked out."""

    header: Cells
    body: Cells
    columns: dict[str, int]
    units: dict[str, str | None]
    unit_row: list[str]  # empty text where a column has none

    @classmethod
    def of(cls, cells: Cells, *roles: str) -> "Table":
        if len(cells.text) < 2:
            raise cells.fault("there is a header but no rows. Copy or export it again.")
        if (stated := unit_row(cells)) is not None:
            cells = cells[np.arange(len(cells.text)) != 1, :]
        stated = stated or [""] * cells.text.shape[1]
        if not cells.text[0, 0] and list(cells.text[1:3, 0]) in (["0", "1"], ["1", "2"]):
            cells, stated = cells[:, 1:], stated[1:]  # row numbers, as pandas and R write them
        columns: dict[str, int] = {}
        found = {}
        for column, heading in enumerate(cells.text[0]):
            role, unit = _role(heading)
            if role in columns and role != "condition":
                raise cells.fault(f"two columns are headed {role!r}. Remove one.")
            if role in roles and (
                role not in columns
                or _role_rank(heading) < _role_rank(cells.text[0, columns[role]])
            ):
                columns[role], found[role] = column, unit
                if stated[column] and role in _MEASURES:
                    if stated[column] not in ([unit] if unit else _MEASURES[role]):
                        raise cells.fault(
                            f"{heading!r} has the unit {stated[column]!r} under it. Give it one "
                            f"unit, of {listing(_MEASURES[role])}."
                        )
                    found[role] = stated[column]
        return cls(cells[:1, :], cells[1:, :], columns, found, stated)

    def need(self, *roles: str) -> None:
        if missing := [role for role in roles if role not in self.columns]:
            raise self.body.fault(
                f"no column is headed {listing(missing)}; the header is "
                f"{listing(self.header.text.flat)}. Rename or add it."
            )

    def column(self, role: str) -> Cells:
        return self.body[:, self.columns[role] : self.columns[role] + 1]

    def rest(self) -> tuple[list[str], Array, list[str] | None]:
        """The other columns' names, numbers as (column, row), and types if units give them."""
        others = np.setdiff1d(np.arange(self.header.text.size), list(self.columns.values()))
        numeric = np.array([any(map(is_number, self.body.text[:, i])) for i in others], bool)
        if numeric.any() and not numeric.all():
            names = listing(self.header.text[0, others[~numeric]])
            warn(f"{self.body.path}: no numbers stand under {names}, which is left out.")
            others = others[numeric]
        scales = {at: sensor_scale(self.unit_row[at]) for at in others}
        if foreign := [at for at in others if self.unit_row[at] and scales[at] is None]:
            if not any(scales.values()):
                raise self.body.fault(
                    f"the unit {self.unit_row[foreign[0]]!r} is no magnetic field's, such as "
                    "T, fT or fT/cm. Correct it, or remove the row of units."
                )
            names = listing(self.header.text[0, foreign])
            warn(f"{self.body.path}: {names} has no unit of a magnetic field, and is left out.")
            others = np.setdiff1d(others, foreign)
        known = [scale for at in others if (scale := scales[at])]
        if known and len(known) < len(others):
            raise self.body.fault("some sensors have a unit and others none. Give each its unit.")
        values = self.body[:, others].numbers().T
        if not known:
            return _names(self.header[:, others]), values, None
        types = ["grad" if gradient else "mag" for _, gradient in known]
        return _names(self.header[:, others]), values * [[factor] for factor, _ in known], types

    def places(self) -> tuple[Array, str | None]:
        self.need(*"xyz")
        given = {self.units[axis] for axis in "xyz"}
        if len(given) > 1:
            raise self.body.fault("x, y and z have different units. Give all three the same.")
        return np.hstack([self.column(axis).numbers() for axis in "xyz"]), given.pop()


def _role_rank(heading: str) -> bool:
    """BIDS has both trial_type and value; the name is preferred to the code."""
    return heading.casefold() == "value"


def _names(cells: Cells) -> list[str]:
    names = cells.words()
    if summary := next(filter(_SUMMARY.fullmatch, names), None):
        raise cells.fault(f"{summary!r} looks like a summary, not a sensor. Remove it.")
    return names


def _is_bare(cells: Cells) -> bool:
    return all(map(is_number, cells.text[0]))


def _sensors_in_columns(cells: Cells) -> Cells:
    """Turn a table whose first column, rather than its first row, holds the names."""
    down, across = cells.text[1:, 0], cells.text[0, 1:]
    named_down = sum(not is_number(cell) for cell in down) > len(down) / 2
    roles_across = any(_role(cell)[0] for cell in across)
    if (
        named_down
        and not roles_across
        and _role(cells.text[0, 0])[0] not in ("condition", "trial", "orientation")
    ):
        return cells.transposed()
    return cells


def read_data_table(cells: Cells) -> dict[str, Any]:
    """Arguments for `from_arrays`; a table without any labels gives only `matrix`."""
    if _is_bare(cells):
        return {"matrix": cells.numbers()}
    turned = _sensors_in_columns(cells)
    corner = _role(turned.text[0, 0])[0]
    if turned is not cells and (corner == "sensor" or not turned.text[0, 0]):
        turned.text[0, 0] = "time"  # the corner of a table whose header holds the times
    table = Table.of(turned, "time", "trial", "condition")
    names, values, types = table.rest()
    found: dict[str, Any] = {"sensors": names, "data": values, "sensor_types": types}
    times = table.column("time").numbers()[:, 0] if "time" in table.columns else None
    labels = [
        table.column(role).words() for role in ("trial", "condition") if role in table.columns
    ]
    if labels:
        rows: dict[tuple[str, ...], list[int]] = {}
        for row, key in enumerate(zip(*labels, strict=True)):
            rows.setdefault(key, []).append(row)
        if len({len(members) for members in rows.values()}) > 1:
            sizes = ", ".join(f"{'/'.join(k)}: {len(v)}" for k, v in list(rows.items())[:8])
            raise cells.fault(
                f"the trials differ in length ({sizes}). Check their labels and rows."
            )
        order = np.array(list(rows.values()))
        found["data"] = values[:, order.T]
        if "condition" in table.columns:
            found["conditions"] = [key[-1] for key in rows]
        if times is not None:
            if not np.allclose(times[order], times[order[0]]):
                raise cells.fault("the trials have different times. Count each from its stimulus.")
            times = times[order[0]]
    if times is not None:
        _check_steady(cells, times)
        found |= {"times": times, "time_unit": table.units["time"]}
    return found


def _check_steady(cells: Cells, times: Array) -> None:
    steps = np.diff(times)
    uneven = (
        np.flatnonzero((steps <= 0) | (steps > 1.75 * np.median(steps))) if len(steps) else steps
    )
    if len(uneven):
        raise cells.fault(
            f"the time goes from {times[uneven[0]]:g} to {times[uneven[0] + 1]:g}, where rows "
            "should be evenly spaced. Check for missing or repeated rows, and give trials a "
            "'trial' column."
        )


def read_leadfield_table(cells: Cells) -> dict[str, Any]:
    """Rows of x, y, z, orientation and one column a sensor; or a matrix without positions."""
    if _is_bare(cells):
        return {"matrix": cells.numbers()}
    turned = _sensors_in_columns(cells)
    if turned is not cells and (_role(turned.text[0, 0])[0] == "sensor" or not turned.text[0, 0]):
        turned = turned[:, 1:]  # the header only labelled the voxels
    table = Table.of(turned, "voxel", "orientation", *"xyz")
    names, values, _ = table.rest()
    if not set("xyz") & set(table.columns) and "orientation" not in table.columns:
        return {"sensors": names, "matrix": values}
    size = 1
    if "orientation" in table.columns:
        axes = [axis.casefold() for axis in table.column("orientation").words()]
        if axes != ["x", "y", "z"] * (len(axes) // 3):
            raise cells.fault(
                "the orientation must run x, y, z for each voxel in turn. Sort it so."
            )
        size = 3
    found: dict[str, Any] = {"sensors": names, "leadfield": values.reshape(len(names), -1, size)}
    if set("xyz") & set(table.columns):
        places, unit = table.places()
        voxels = places[::size]
        if (np.repeat(voxels, size, 0) != places).any() or len(np.unique(voxels, axis=0)) < len(
            voxels
        ):
            raise cells.fault(
                "each voxel must have one row, or three together with an 'orientation' column."
            )
        found |= {"positions": voxels, "length_unit": unit}
    return found


def read_places_table(cells: Cells) -> dict[str, Any]:
    """`places`, with `names`, `types` and `length_unit` if the table gives them."""
    if _is_bare(cells):
        places = cells.numbers()
        return {"places": places.T if len(places) == 3 != places.shape[1] else places}
    if sum(_role(cell)[0] in tuple("xyz") for cell in cells.text[:, 0]) == 3:
        cells = cells.transposed()
    table = Table.of(cells, "sensor", "type", *"xyz")
    places, unit = table.places()
    found: dict[str, Any] = {"places": places, "length_unit": unit}
    if "sensor" in table.columns:
        found["names"] = _names(table.column("sensor"))
    elif not all(map(is_number, table.body.text[:, 0])) and 0 not in table.columns.values():
        found["names"] = _names(table.body[:, :1])
    if "type" in table.columns:
        found["types"] = [
            unicodedata.normalize("NFKC", kind).casefold().rstrip(".")
            for kind in table.column("type").words()
        ]
    return found


def _named_or_coded(table: Table) -> list[str]:
    """BIDS writes n/a for no name, and an event's `value` then tells what it is."""
    names = table.column("condition").words()
    codes = [at for at, heading in enumerate(table.header.text[0]) if _role_rank(heading)]
    if "n/a" not in names or not codes:
        return names
    pairs = zip(names, table.body[:, codes[0] : codes[0] + 1].words(), strict=True)
    return [code if name == "n/a" else name for name, code in pairs]


def read_events_table(
    name: PathLike, decimal: str | None = None, encoding: str | None = None
) -> tuple[Array, list[str]]:
    """Onsets in seconds, and conditions."""
    table = Table.of(read_cells(name, decimal, encoding), "onset", "time", "condition")
    role = "time" if "time" in table.columns and "onset" not in table.columns else "onset"
    table.need(role)
    onsets = table.column(role).numbers()[:, 0] * units.TIMES.get(table.units[role] or "s", 1.0)
    if "condition" not in table.columns:
        others = [h for h in table.header.text.flat if h.casefold() not in ("duration", "sample")]
        if len(others) > 1:
            table.need("condition")
        return onsets, ["all"] * len(onsets)
    labels = _named_or_coded(table)
    if len({label.casefold() for label in labels}) < len(set(labels)):
        raise table.body.fault(
            f"the conditions {listing(sorted(set(labels)))} differ only in case. Spell them alike."
        )
    return onsets, labels

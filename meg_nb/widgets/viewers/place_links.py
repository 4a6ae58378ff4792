"""Sentences and tables whose places are links: a click moves the crosshair there."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import traitlets as t
import xarray as xr

from meg_nb import schema
from meg_nb.plots.brain.overlay import Head
from meg_nb.plots.style import minus, triple
from meg_nb.plots.tables import with_unit
from meg_nb.readout.peaks import peaks
from meg_nb.readout.regions import regions
from meg_nb.support.checks import Array
from meg_nb.support.wording import on_page
from meg_nb.widgets.kit.scripted_widget import Pointer, Pointing, script

Part = dict[str, Any]
_MOST_ROWS = 10


def words(text: str) -> Part:
    return {"text": text}


def link(name: str, place: Array, time: float | None = None) -> Part:
    """A place with no name is called by its coordinates."""
    text = name or f"({triple(1000 * place)}) mm"
    return {"text": text, "place": place.round(6).tolist(), "time": time}


def milliseconds(time: float) -> str:
    return minus(f"{round(1000 * time)} ms")


class Places(Pointing):
    """`seen` is called whenever a browser has drawn it."""

    _esm = script("places")
    _content = t.Dict().tag(sync=True)

    def __init__(self, pointer: Pointer, seen: Callable[[], None] = lambda: None) -> None:
        super().__init__(pointer, "meg-places")
        self.on_msg(lambda *_: seen())

    def say(self, sentence: Sequence[Part], note: str = "") -> None:
        self._content = {"sentence": list(sentence), "note": on_page(note)}

    def show_peaks(self, head: Head, result: xr.Dataset, variable: str = "activity") -> None:
        table = peaks(result, n=_MOST_ROWS, variable=variable)
        self._list("Peak", head, result, table, variable)

    def show_regions(self, head: Head, result: xr.Dataset, atlas: Any = None) -> None:
        self._list("Region", head, result, regions(result, atlas=atlas)[:_MOST_ROWS], "activity")

    def _list(
        self, kind: str, head: Head, result: xr.Dataset, table: pd.DataFrame, variable: str
    ) -> None:
        places = schema.positions(result)[result.get_index("voxel").get_indexer(table["voxel"])]
        named, times = head.name(places), table.get("time", [None] * len(table))
        names = named.phrases if kind == "Peak" else table["region"]
        columns: dict[str, Any] = {kind: list(map(link, names, places, times))}
        numbers = {variable: "Value" if kind == "Peak" else "Peak", "mean": "Mean"}
        numbers = {name: with_unit(title, result[variable]) for name, title in numbers.items()}
        numbers |= {"t": "t", "p_fwe": "Corrected p", "n_voxels": "Voxels"}
        for name, title in numbers.items():
            if name in table:
                columns[title] = [minus(f"{value:.4g}") for value in table[name]]
        if "change_db" in table and variable != "change_db":
            sizes = ["" if np.isnan(db) else minus(f"{db:.1f}") for db in table["change_db"]]
            columns["Rhythm's change (dB)"] = sizes
        if "time" in table:
            columns["Time"] = list(map(milliseconds, times))
        mni = table[["mni_x", "mni_y", "mni_z"]].to_numpy()
        if kind == "Peak" and result.attrs.get("space") != "mni":
            columns["Head (mm)"] = list(map(triple, 1000 * places))
        if kind == "Peak" and np.isfinite(mni).all():
            columns["MNI (mm)"] = list(map(triple, mni))
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        self._content = {"columns": list(columns), "rows": rows, "note": named.note}

"""The sources' histories and the finished tests, as plain values and back."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.dipoles.fields import check_sources, full_directions
from meg_nb.dipoles.workbench import Step
from meg_nb.plots.report.methods import methods_paragraph
from meg_nb.plots.tables import difference_table, source_table
from meg_nb.readout.significant import only_significant
from meg_nb.settings.comparing import DEPENDS_ON, Tested, key_of
from meg_nb.settings.fitting import understood
from meg_nb.settings.source_steps import Call, History, Model
from meg_nb.settings.state import FIND, State

_CURVES = {"moment": ("source", "time"), "fit_over_time": ("time",), "field_size": ("time",)}


def _is_anatomy(variable: xr.Variable) -> bool:
    """The person's MRI and cortex are large and private, and come with the recording."""
    return any(str(dim).startswith(("anatomy_", "cortex_")) for dim in variable.dims)


def _plain(result: xr.Dataset) -> dict[str, Any]:
    def part(names: Any) -> dict[Hashable, Any]:
        variables = {name: result.variables[name] for name in names}
        return {
            name: {"dims": list(one.dims), "values": one.values, "attrs": one.attrs}
            for name, one in variables.items()
            if not _is_anatomy(one)
        }

    return {"data": part(result.data_vars), "coords": part(result.coords), "attrs": result.attrs}


def _dataset(stored: dict[str, Any], ds: xr.Dataset) -> xr.Dataset:
    data, coords = (
        {name: (one["dims"], one["values"].copy(), one["attrs"]) for name, one in part.items()}
        for part in (stored["data"], stored["coords"])
    )
    head = schema.head_coords(ds).variables if "voxel" in coords else {}
    anatomy = {name: one for name, one in head.items() if _is_anatomy(one)}
    return xr.Dataset(data, {**coords, **anatomy}, dict(stored["attrs"]))


def _state(stored: Mapping[str, Any]) -> State:
    """A setting that the file's version did not have yet keeps its default."""
    return State(**understood(stored)[0])


def _plain_model(model: Model) -> dict[str, Any]:
    calls = [
        {"step": one.step and asdict(one.step), "settings": one.settings} for one in model.calls
    ]
    return {"sources": _plain(model.sources), "calls": calls}


def _step(stored: dict[str, Any] | None) -> Step | None:
    if stored is None:
        return None
    for value in stored.values():  # they are shown as code, so they must be numbers
        if value is not None and (
            hasattr(value, "dtype") or np.asarray(value).dtype.kind not in "fib"
        ):
            raise ValueError("not a step")
    return Step(**stored)


def _try_out(result: xr.Dataset, ds: xr.Dataset) -> None:
    """Read it as the tabs and the report will, so that a damaged one fails now, and not there."""
    methods_paragraph(ds, [result])
    if result.attrs["kind"] == "sources":
        full_directions(result)
        source_table(result)
        itemgetter("calibration", "noise")(result.attrs)
        return
    if result.attrs["kind"] == "difference":
        difference_table(result)
    if "voxel" in result.dims:
        only_significant(result)


def _model(stored: dict[str, Any], ds: xr.Dataset) -> Model:
    sources = check_sources(ds, _dataset(stored["sources"], ds))
    if any(sources[name].dims != dims for name, dims in _CURVES.items()):
        raise ValueError("not sources")
    if not np.isfinite(schema.positions(sources)).all() or not stored["calls"]:
        raise ValueError("not sources")
    _try_out(sources, ds)
    calls = (
        Call(_step(one["step"]), _state(one["settings"])._key(FIND)) for one in stored["calls"]
    )
    return Model(sources, tuple(calls))


def plain_history(history: History) -> dict[str, Any]:
    models = {"done": history.done, "undone": history.undone}
    return {name: list(map(_plain_model, some)) for name, some in models.items()} | {
        "is_of_other_data": history.is_of_other_data
    }


def history_from(stored: dict[str, Any], ds: xr.Dataset, is_same: bool) -> History:
    done, undone = ([_model(one, ds) for one in stored[name]] for name in ("done", "undone"))
    if not done:
        raise ValueError("an empty history")
    return History(done, undone, bool(stored["is_of_other_data"]) or not is_same)


def plain_test(key: Any, tested: Tested) -> dict[str, Any]:
    kind, values, permutations = key
    settings = dict(zip(DEPENDS_ON[kind], values, strict=True)) | {"permutations": permutations}
    return {"settings": settings, "result": _plain(tested.result), "warnings": tested.warnings}


def test_from(stored: dict[str, Any], ds: xr.Dataset) -> tuple[Hashable, Tested]:
    result = _dataset(stored["result"], ds)
    done, voxels = result.attrs["permutations"], result.sizes.get("voxel")
    if type(done) is not int or voxels not in (None, ds.sizes.get("voxel")):
        raise ValueError("not a test of this recording")
    _try_out(result, ds)
    key = key_of(_state(stored["settings"]), result.attrs["kind"])
    return key, Tested(result, [str(one) for one in stored["warnings"]], done)

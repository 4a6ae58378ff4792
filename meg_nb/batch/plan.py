"""What is done to each person: load the files, and apply the explorer's settings."""

import inspect
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import __version__, schema
from meg_nb.batch.anatomy import Anatomy
from meg_nb.batch.measures import SOURCES, Places, measures
from meg_nb.batch.people import Files, paths_of
from meg_nb.beamformers.indices import INDICES
from meg_nb.contrasts.difference.difference import difference
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.io.from_files import is_array_file
from meg_nb.io.loading import load
from meg_nb.io.netcdf import is_saved_file
from meg_nb.io.readers.fif import fif_content
from meg_nb.io.readers.formats import READERS, read_recordings
from meg_nb.io.steps.events import usual_events
from meg_nb.io.steps.trials import DEFAULT_EPOCH
from meg_nb.settings import recipe
from meg_nb.settings.state import CONTRAST, DIFFERENCE, MAP, State
from meg_nb.signal.filtering import band_filter
from meg_nb.support.checks import collecting_warnings, listing, tally

_LOAD_OPTIONS = [
    name
    for name in inspect.signature(load).parameters
    if name not in ("source", "lazy", "progress")
]
_FILE_OPTIONS = ("forward", "noise_cov", "trans", "bem", "mri", "events", "montage")
_HEAD_OPTIONS = {"forward", "trans", "bem", "mri"}
# The settings that bear on each analysis.
_SETTINGS = {
    "map": MAP,
    # The released batch compares all frequencies, whatever rhythm the settings show.
    "contrast": tuple(name for name in CONTRAST if name != "rhythm"),
    "difference": (*DIFFERENCE, "rhythm"),
}
_TABLES: tuple[dict[str, Any], ...] = (INDICES, ESTIMATORS, READERS)


def _as_json(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(
        f"The options of a batch are text, numbers and lists, not {type(value).__name__}. Save it, "
        "and give its file; {subject} in the name stands for each person's label."
    )


def _is_cut(path: Path) -> bool:
    """Known without reading the trials."""
    return path.is_file() and fif_content(path) in ("epochs", "averages")


def _given_anatomy(ds: xr.Dataset) -> str:
    if "head_to_mri" in ds.attrs:
        return f"As given. MNI coordinates: {ds.attrs.get('mni_method')}."
    return "The template stood in: no MRI or BEM was given, and none was sought in a BIDS tree."


@dataclass(frozen=True, eq=False)
class Plan:
    settings: dict[str, Any]  # those that bear on the map, and are not the defaults
    analysis: str
    loading: dict[str, Any]
    places: Places | None = None  # of the table
    home: Path = field(default_factory=Path.cwd)
    # What `register` has added must reach the workers too.
    tables: tuple[dict[str, Any], ...] = _TABLES

    @classmethod
    def of(cls, settings: Any, analysis: str, loading: Mapping[str, Any]) -> "Plan":
        """Refuses at once what would fail for everyone."""
        state, usual = State(), State().settings
        if isinstance(settings, str | os.PathLike):
            state.load_settings(settings)
        elif isinstance(settings, State | Mapping):
            state.settings = settings.settings if isinstance(settings, State) else dict(settings)
        elif settings is not None:
            raise TypeError("settings must be a file from the explorer, a dict, or an explorer.")
        state._scan_options()
        if unknown := [name for name in loading if name not in _LOAD_OPTIONS]:
            raise TypeError(
                f"Unknown option {listing(unknown)}. Those for loading are "
                f"{listing(_LOAD_OPTIONS, 20)}; those of the map go in settings."
            )
        names = _SETTINGS[analysis]
        chosen = {
            n: value for n, value in state.settings.items() if n in names and value != usual[n]
        }
        plain = json.loads(json.dumps([chosen, loading], default=_as_json))
        return cls(plain[0], analysis, plain[1], SOURCES if analysis == "difference" else None)

    @property
    def description(self) -> dict[str, Any]:
        loading = {f"{name} on loading": value for name, value in self.loading.items()}
        return self.settings | loading | ({} if self.analysis == "map" else {self.analysis: True})

    def own_files(self, label: str) -> dict[str, Path]:
        """The options of `load` that name a file."""
        return {
            name: self.home / Path(value.replace("{subject}", label)).expanduser()
            for name, value in self.loading.items()
            if name in _FILE_OPTIONS and isinstance(value, str)
            if name != "events" or Path(value).suffix
            if name != "montage" or Path(value).suffix[1:].isalpha()
            if (name, value) != ("trans", "fsaverage")
        }

    def _anatomy(self, files: Files) -> Anatomy | None:
        """The tree's, unless the options say anything of the head, or the file has its own."""
        first = next(paths_of(files), None)
        if first is None or first.suffix == ".nc" or _HEAD_OPTIONS & set(self.loading):
            return None
        return Anatomy.of(first)

    def inputs(self, label: str, files: Files) -> list[Path]:
        anatomy = self._anatomy(files)
        own = self.own_files(label).values()
        return [*paths_of(files), *own, *(anatomy.files if anatomy else [])]

    def _load_options(self, label: str, first: Path) -> dict[str, Any]:
        options = self.loading | self.own_files(label)
        if is_saved_file(first) or is_array_file(first):
            options.pop("spacing", None)  # they bring their own grid
        elif "events" not in options and not _is_cut(first):
            options["events"] = usual_events(read_recordings(first)[0])
        if options.get("events") is not None and options.get("epoch") is None:
            windows = (self.settings.get(name, ()) for name in ("active", "baseline"))
            edges = [edge for w in (DEFAULT_EPOCH, *windows) for edge in w if edge is not None]
            options["epoch"] = min(edges), max(edges)
        return options

    def _result(self, label: str, files: Files) -> xr.Dataset:
        if not (paths := list(paths_of(files))):
            raise ValueError("This person has no such recording.")
        options = self._load_options(label, paths[0])
        read, anatomy = partial(load, files, progress=False, **options), self._anatomy(files)
        ds, account = anatomy.loaded(read) if anatomy else (read(), "")
        ds = schema.validate(ds, head=True)
        # A sensor that the settings leave out may be gone already, as this person's bad one.
        present = {
            name: [one for one in self.settings.get(name, []) if one in ds["sensor"]]
            for name in ("excluded", "keep_sensors")
        }
        result = self._analysed(ds, self.settings | present)
        cut = "" if options.get("events") is None else f", cut at {options['events']}"
        return result.assign_attrs(
            batch_trials=tally(schema.values(ds, "condition")) + cut,
            batch_anatomy=account or _given_anatomy(ds),
        )

    def _analysed(self, ds: xr.Dataset, settings: dict[str, Any]) -> xr.Dataset:
        state = State()
        state.settings = recipe.starting_settings(ds, settings)
        part = recipe.selected(ds, state)
        if self.analysis == "difference":
            (first, second), options = recipe.pair(state), recipe.difference_keywords(state)
            result = difference(part, first, second, band=state.rhythm, progress=False, **options)
            if state.rhythm is not None and self.places != SOURCES:
                part = band_filter(part, band=state.rhythm)
        else:
            result = recipe.result_of(part, state, contrast=self.analysis == "contrast")
            if self.places is None:
                return result
        rows = measures(part, state, result, self.places or SOURCES)
        return result.assign_attrs(
            batch_places=json.dumps(self.places), batch_table=json.dumps(rows.to_dict("list"))
        )

    def carry_out(self, label: str, files: Files) -> xr.Dataset | str:
        """The person's result, or why there is none."""
        for table, wanted in zip(_TABLES, self.tables, strict=True):
            if table is READERS and list(table) != list(wanted):  # their order matters
                table.clear()
            table.update(wanted)
        start = time.perf_counter()
        try:
            with collecting_warnings() as warned:
                result = self._result(label, files)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            return str(error) or repr(error)
        except Exception as error:  # noqa: BLE001  (whatever it is, the others must go on)
            return repr(error)
        return result.assign_attrs(
            batch_subject=label,
            batch_warnings="\n".join(dict.fromkeys(warned)),
            batch_seconds=round(time.perf_counter() - start, 2),
            batch_version=__version__,
        )

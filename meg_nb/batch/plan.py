"""What is done to each person: load the files, and apply the explorer's settings."""

import inspect
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import __version__, schema
from meg_nb.batch.people import Files, paths_of
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.io.from_files import is_array_file
from meg_nb.io.loading import load
from meg_nb.io.netcdf import is_saved_file
from meg_nb.io.readers.fif import fif_content
from meg_nb.io.readers.formats import READERS, read_recordings
from meg_nb.io.steps.events import usual_events
from meg_nb.io.steps.trials import DEFAULT_EPOCH
from meg_nb.settings import recipe
from meg_nb.settings.state import CONTRAST, MAP, State
from meg_nb.support.checks import collecting_warnings, listing, tally

_LOAD_OPTIONS = [
    name
    for name in inspect.signature(load).parameters
    if name not in ("source", "lazy", "progress")
]
_FILE_OPTIONS = ("forward", "noise_cov", "trans", "bem", "mri", "events")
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


@dataclass(frozen=True, eq=False)
class Plan:
    settings: dict[str, Any]  # those that bear on the map, and are not the defaults
    contrast: bool
    loading: dict[str, Any]
    home: Path = field(default_factory=Path.cwd)
    # What `register` has added must reach the workers too.
    tables: tuple[dict[str, Any], ...] = _TABLES

    @classmethod
    def of(cls, settings: Any, contrast: bool, loading: Mapping[str, Any]) -> "Plan":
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
        names = CONTRAST if contrast else MAP
        chosen = {
            n: value for n, value in state.settings.items() if n in names and value != usual[n]
        }
        plain = json.loads(json.dumps([chosen, loading], default=_as_json))
        return cls(plain[0], bool(contrast), plain[1])

    @property
    def description(self) -> dict[str, Any]:
        loading = {f"{name} on loading": value for name, value in self.loading.items()}
        return self.settings | loading | ({"contrast": True} if self.contrast else {})

    def own_files(self, label: str) -> dict[str, Path]:
        """The options of `load` that name a file."""
        return {
            name: self.home / Path(value.replace("{subject}", label)).expanduser()
            for name, value in self.loading.items()
            if name in _FILE_OPTIONS and isinstance(value, str)
            if name != "events" or Path(value).suffix
        }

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
        ds = schema.validate(load(files, progress=False, **options))
        # A sensor that the settings leave out may be gone already, as this person's bad one.
        present = {
            name: [one for one in self.settings.get(name, []) if one in ds["sensor"]]
            for name in ("excluded", "keep_sensors")
        }
        result = recipe.result_of(ds, self.settings | present, contrast=self.contrast)
        cut = "" if options.get("events") is None else f", cut at {options['events']}"
        return result.assign_attrs(batch_trials=tally(schema.values(ds, "condition")) + cut)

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

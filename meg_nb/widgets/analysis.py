"""What the state's settings give on a dataset, computed when asked for and then remembered."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.filters import courses_of
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.beamformers.verdict import verdict
from meg_nb.counting.count import SourceCounter
from meg_nb.counting.series import counts_in_stretches
from meg_nb.covariance.selection import noisy_sensor_notes
from meg_nb.dipoles.sources import locate
from meg_nb.plots.overlay import Head
from meg_nb.plots.sensors import Average
from meg_nb.signal.filtering import band_filter
from meg_nb.statistics.contrasts import ContrastTest
from meg_nb.support.checks import MegWarning, check_choice, listing
from meg_nb.support.memo import Memo
from meg_nb.widgets.state import FIND, SCAN, SELECTION, State

CONTRAST = (*(name for name in SCAN if name != "condition"), "first", "second", "common_filter")


@contextmanager
def collecting_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MegWarning)
        yield caught


class Analysis:
    def __init__(self, ds: xr.Dataset, state: State) -> None:
        self.ds, self.state = schema.validate(ds), state
        self._scanners: Memo[Scanner] = Memo(1)
        self._results: Memo[xr.Dataset] = Memo(24)
        self._averages: Memo[Average] = Memo(2)
        # What a button made, with the settings that it holds for.
        self._found: tuple[Any, xr.Dataset | None] = (None, None)
        self._permuted: tuple[Any, xr.Dataset | None] = (None, None)

    @cached_property
    def head(self) -> Head:
        return Head(schema.validate(self.ds, head=True))

    def _selected(self) -> xr.Dataset:
        ds, state = self.ds, self.state
        names, types = schema.values(ds, "sensor"), schema.sensor_types(ds)
        if unknown := set(state.excluded) - set(names):
            raise ValueError(f"There is no sensor {listing(sorted(unknown))} to leave out.")
        kept = ~np.isin(names, state.excluded)
        if state.sensor_type is not None:
            kept &= types == check_choice("sensor type", state.sensor_type, sorted(set(types)))
        ds = ds if kept.all() else ds.isel(sensor=kept)
        return ds if state.band is None else band_filter(ds, *state.band)

    def preparation(self) -> list[str]:
        """Code for `_selected`, with {} for the dataset."""
        state, steps = self.state, []
        if state.sensor_type is not None and "sensor_type" in self.ds.variables:
            steps.append(f"{{}}.isel(sensor=ds.sensor_type.values == {state.sensor_type!r})")
        if state.excluded:
            steps.append(f"{{}}.drop_sel(sensor={list(state.excluded)!r}, errors='ignore')")
        if state.band is not None:
            steps.append(f"mn.band_filter({{}}, {state.band[0]!r}, {state.band[1]!r})")
        return steps

    @property
    def scanner(self) -> Scanner:
        key = self.state._key(SELECTION)
        return self._scanners.get(key, lambda: Scanner(self._selected(), keep=True))

    def _remembered(self, kind: str, key: Any, compute: Any) -> xr.Dataset:
        return self._results.get((kind, self.state._key(SELECTION), key), compute)

    def scan(self, **changes: Any) -> xr.Dataset:
        options = self.state._scan_options(**changes)
        with collecting_warnings():  # `notes` has them, also when the result is remembered
            return self._remembered("scan", options, lambda: self.scanner.scan(options))

    def notes(self) -> list[str]:
        options, scanner = self.state._scan_options(), self.scanner
        return [*scanner.notes(options), *noisy_sensor_notes(scanner.single_trials(options))]

    def verdict(self) -> str | None:
        return verdict(self.scanner, self.state._scan_options())

    def courses(self, voxel: int) -> xr.Dataset:
        result = self.scan()
        options = Options.of_result(result)
        return self._remembered(
            "courses",
            (options, voxel),
            lambda: courses_of(
                self.scanner,
                result,
                self.state._scan_options(c0=options.c0),
                np.array([voxel]),
                False,
                True,
            ),
        )

    def average(self) -> Average:
        key = self.state._key((*SELECTION, "condition"))
        return self._averages.get(key, lambda: Average.of(self.scanner.ds, self.state.condition))

    def _counter(self) -> SourceCounter:
        shared = Options(
            condition=self.state.condition, trials=self.state.trials, rank=self.state.rank
        )
        return SourceCounter(
            self.scanner.ds, self.state._count_options(), self.scanner.selection_to_test(shared)
        )

    def count(self, method: str | None = None) -> xr.Dataset:
        options = self.state._count_options(method)
        return self._remembered("count", options, lambda: self._counter().count(options))

    def count_series(self, window: float) -> xr.Dataset:
        options = self.state._count_options()
        return self._remembered(
            "series",
            (options, window),
            lambda: counts_in_stretches(self._counter(), options, window, None, False),
        )

    def find_sources(self) -> None:
        state = self.state
        found = locate(self.scanner, state._scan_options(), state._count_options("auto"))
        self._found = (state._key(FIND), found)
        state._revision += 1

    @property
    def sources(self) -> xr.Dataset | None:
        return self._found[1] if self._found[0] == self.state._key(FIND) else None

    def contrast_test(self, permutations: int) -> ContrastTest:
        state = self.state
        if state.first is None or state.second is None:
            raise ValueError("A contrast needs two conditions, and this recording has fewer.")
        options = state._scan_options(condition=None)
        names = (state.first, state.second)
        return ContrastTest(self.scanner.ds, names, options, permutations, 0, state.common_filter)

    def keep_permuted(self, key: Any, result: xr.Dataset) -> None:
        self._permuted = (key, result)
        self.state._revision += 1

    def contrast(self) -> xr.Dataset:
        key, permuted = self.state._key(CONTRAST), self._permuted[1]
        if permuted is not None and self._permuted[0] == key:
            return permuted
        return self._remembered("contrast", key, lambda: self.contrast_test(0).result())

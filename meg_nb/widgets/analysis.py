"""What the state's settings give on a dataset, computed when asked for and then remembered."""

import copy
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.maps import describe_estimate
from meg_nb.beamformers.scanner import Scanner
from meg_nb.beamformers.verdict import verdict
from meg_nb.contrasts.difference.at_sources import responses
from meg_nb.contrasts.difference.design import of_conditions
from meg_nb.counting.count import count_in
from meg_nb.counting.series import counts_in_stretches
from meg_nb.dipoles.sources import locate
from meg_nb.dynamics.time_frequency import TimeFrequency
from meg_nb.plots.brain.overlay import Head, Overlay, at_time
from meg_nb.plots.sensors.traces import Average
from meg_nb.preparation.cleaning.artefacts import Artefacts
from meg_nb.preparation.cleaning.clean import chosen_artefacts
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.readout.blind_filters import BlindFilters
from meg_nb.readout.filters import chosen_filters
from meg_nb.readout.time_courses import applied
from meg_nb.settings import recipe
from meg_nb.settings.comparing import Comparisons, Tested, shown_kind
from meg_nb.settings.source_steps import SourceSteps
from meg_nb.settings.state import BAND_MAP, CONTRAST, DIFFERENCE, FIND, SELECTION, State
from meg_nb.settings.work.saving import Work, Writer
from meg_nb.support.checks import collecting_warnings, warn
from meg_nb.support.memo import Memo
from meg_nb.widgets.kit.jobs import Lane
from meg_nb.widgets.kit.scripted_widget import Pointer
from meg_nb.widgets.viewers.crosshair import crosshair_voxel

Value = TypeVar("Value")


def _in_turn(memo: Memo[Value], key: Hashable, lane: Lane, compute: Callable[[], Value]) -> Value:
    """What is remembered comes at once; the rest waits for the lane, which may be at it."""

    def wait_and_compute() -> Value:
        with lane.lock:
            return memo.get(key, compute)

    return memo.get(key, wait_and_compute)


class Analysis:
    """Maps and dipole fits each have their own preparation and lane, so that neither waits."""

    def __init__(self, ds: xr.Dataset, state: State, work: Work | None = None) -> None:
        self.ds, self.state, self.pointer = schema.validate(ds), state, Pointer(state)
        self._heads: Memo[Head] = Memo(1)
        self._selections: Memo[xr.Dataset] = Memo(1)
        self._scanners: Memo[Scanner] = Memo(1)
        self._for_fitting: Memo[PreparedRecording] = Memo(1)
        self._transforms: Memo[TimeFrequency] = Memo(1)
        self.lane = Lane(self._scanners.clear)
        self.fitting_lane = Lane(self._for_fitting.clear)
        self._selecting = Lane()
        self._memos: dict[str, Memo[tuple[Any, list[str]]]] = {}
        self.steps = SourceSteps(state, work.histories if work else ())
        self.origin = ""  # the line of code that made `ds`, where that is known
        self.comparisons = Comparisons(work.tests if work else None)
        self.testing_lane = Lane(self.comparisons.forget_unfinished)
        self.writer, self.tab = Writer(self.ds), ""
        self.own_files: set[Path] = set()  # written or opened here, and so replaced unasked
        # The window that a box on the time-frequency picture set, and the one before it.
        self.box_windows: tuple[Any, ...] = work.box_windows if work else ()
        self.has_foreign_settings = False  # the last that were restored are another recording's

    def work(self) -> Work:
        histories, tests = self.steps.worth_saving(), self.comparisons.finished
        return Work(self.state._copy().settings, self.tab, self.box_windows, histories, tests)

    def frozen(self) -> "Analysis":
        """For another thread: it keeps this moment's settings, and shares what is remembered."""
        frozen = copy.copy(self)
        frozen.state = self.state._copy()
        return frozen

    @property
    def head(self) -> Head:
        atlas = self.state.atlas
        return self._heads.get(atlas, lambda: Head(schema.validate(self.ds, head=True), atlas))

    @property
    def selected(self) -> xr.Dataset:
        """The chosen sensors, cleaned, in the chosen band."""

        def compute() -> xr.Dataset:
            with collecting_warnings():  # the headline and the Data tab say what is left out
                return recipe.selected(self.ds, self.state)

        return _in_turn(self._selections, self.state._key(SELECTION), self._selecting, compute)

    def artefacts(self) -> Artefacts:
        """Of the chosen sensors. Its patterns include those that the user keeps."""
        choices = recipe.overruled(self.ds, self.state)
        choices.pop("keep_patterns", None)
        return self.remembered(
            "artefacts",
            None,
            lambda: chosen_artefacts(recipe.picked(self.ds, self.state), **choices),
            2,
            self._selecting,
        )

    def preparation(self) -> list[str]:
        return recipe.preparation(self.ds, self.state)

    @property
    def scanner(self) -> Scanner:
        key = self.state._key(SELECTION)
        return self._scanners.get(key, lambda: Scanner(self.selected, self.state.clean, keep=True))

    @property
    def for_fitting(self) -> PreparedRecording:
        key = self.state._key(SELECTION)
        return self._for_fitting.get(
            key, lambda: PreparedRecording(self.selected, self.state.clean)
        )

    def remembered(
        self,
        kind: str,
        key: Hashable,
        compute: Callable[[], Value],
        most: int = 16,
        lane: Lane | None = None,
    ) -> Value:
        """The `most` last values of a kind are kept, and give their warnings each time."""

        def with_warnings() -> tuple[Value, list[str]]:
            with collecting_warnings() as heard:
                return compute(), heard

        memo, key = self._memos.setdefault(kind, Memo(most)), (self.state._key(SELECTION), key)
        value: Value
        value, heard = _in_turn(memo, key, lane or self.lane, with_warnings)
        for message in heard:
            warn(message)
        return value

    def scan(self, **changes: Any) -> xr.Dataset:
        options = self.state._scan_options(**changes)
        with collecting_warnings():  # `notes` and `verdict` have them
            return self.remembered("scan", options, lambda: self.scanner.scan(options), 24)

    def result(self) -> xr.Dataset:
        """The map that the Brain tab shows."""
        if self.state.over_time:
            key = repr(recipe.map_call(self.ds, self.state))
            return self.remembered("maps", key, lambda: recipe.map_of(self.scanner, self.state), 3)
        return self.scan() if self.state.rhythm is None else self.power_change()

    def power_change(self) -> xr.Dataset:
        """Of the whole window, even while the map moves."""
        still = self.state._copy()
        still.over_time = False
        return self.remembered(
            "change", still._key(BAND_MAP), lambda: recipe.map_of(self.scanner, still)
        )

    def crosshair_voxel(self) -> int:
        with collecting_warnings():
            peak = Overlay(at_time(self.result(), None)).peak_voxel
        return crosshair_voxel(self.state, self.head, peak)

    def time_frequency(self, voxel: int) -> xr.Dataset:
        keywords = recipe.picture_keywords(self.state)
        power, options = keywords.pop("power", "total"), TrialOptions(**keywords)

        def compute() -> xr.Dataset:
            scanner = self.scanner
            transform = self._transforms.get(
                (scanner, options), lambda: TimeFrequency(scanner, options)
            )
            return transform.at(self.head.points[voxel], power)

        return self.remembered("picture", (options, power, voxel), compute)

    def notes(self) -> list[str]:
        options = self.state._scan_options()
        return list(self.remembered("notes", options, lambda: self.scanner.notes(options)))

    def verdict(self) -> str | None:
        options = self.state._scan_options()
        return self.remembered("verdict", options, lambda: verdict(self.scanner, options))

    def _blind(self, ds: xr.Dataset, options: TrialOptions) -> BlindFilters:
        key = (options, self.state.clean)
        return self.remembered("blind filters", key, lambda: BlindFilters(ds, options), 2)

    def both_courses(self, difference: xr.Dataset, voxel: int) -> xr.Dataset:
        """The two conditions' means of `time_courses` at a voxel's position, with intervals."""

        def compute() -> xr.Dataset:
            ds, attrs, at = self.scanner.ds, difference.attrs, difference.get_index("voxel")[voxel]
            courses = applied(chosen_filters(ds, difference, at=at, blind=self._blind), ds, False)
            design = of_conditions(courses, attrs["first"], attrs["second"], by_session=True)
            trials, times = courses["moment"].values[..., design.trials], courses["time"].values
            level = schema.baseline_slice(times, self.state._windows()[1]) or slice(None)
            means, widths = responses(trials - trials[:, level].mean(1, keepdims=True), design)
            bounds = means[:, 0, :, None] + widths[:, 0, :, None] * np.array([-1, 1])
            variables = {
                "moment": (("condition", "time"), means[:, 0]),
                "moment_interval": (("condition", "time", "bound"), bounds),
            }
            return xr.Dataset(variables, {"condition": list(design.names), "time": times})

        return self.remembered("both courses", (self.state._key(DIFFERENCE), voxel), compute)

    def courses(self, place: int | str, of_scan: bool = False) -> xr.Dataset:
        """As `time_courses` gives them, at a voxel's position or for a region's name.

        They are those of the whole window's map: the band's, if one is chosen, unless `of_scan`.
        """
        of_scan = of_scan or self.state.rhythm is None
        with collecting_warnings():  # the map shows them
            result = self.scan() if of_scan else self.power_change()
        key = self.state._scan_options() if of_scan else self.state._key(BAND_MAP)
        at = place if isinstance(place, str) else result.get_index("voxel")[place]

        def compute() -> xr.Dataset:
            found = chosen_filters(self.scanner.ds, result, at=at, blind=self._blind)
            return applied(found, self.scanner.ds, average=True)

        return self.remembered("courses", (key, place), compute)

    def estimate(self) -> xr.Dataset:
        """The covariance behind the map."""
        options = self.state._scan_options()
        c0 = options.candidates[0]
        if "leadfield" in self.ds:
            c0 = self.scan().attrs["c0"]
        elif len(options.candidates) > 1:
            raise ValueError(
                "Without a head model, the map's peak cannot choose c0. Choose a number."
            )
        return self.remembered(
            "estimate", options, lambda: describe_estimate(self.scanner, options, c0), 2
        )

    def average(self) -> Average:
        condition = self.state.condition
        return self.remembered(
            "average", condition, lambda: Average.of(self.selected, condition), 1
        )

    def count(self, method: str | None = None) -> xr.Dataset:
        options = self.state._count_options(method)
        return self.remembered("count", options, lambda: count_in(self.scanner, options))

    def count_series(self, window: float) -> xr.Dataset:
        options = self.state._count_options()
        return self.remembered(
            "series",
            (options, window),
            lambda: counts_in_stretches(self.scanner, options, window, None, False),
        )

    def located(self) -> xr.Dataset:
        """What `find_sources` gives for the settings."""
        state = self.state
        return self.remembered(
            "located",
            state._key(FIND),
            lambda: locate(self.for_fitting, state._fit_options()),
            8,
            self.fitting_lane,
        )

    def keep_found(self, found: xr.Dataset, key: Any) -> None:
        self.steps.keep_found(found, key)

    @property
    def sources(self) -> xr.Dataset | None:
        return self.steps.sources

    def tested(self) -> Tested | None:
        """The test that the Compare tab has made for the settings, as far as it has got."""
        return self.comparisons.kept(self.state, shown_kind(self.state))

    def difference(self) -> xr.Dataset:
        with self.testing_lane.lock:
            tested = self.comparisons.run(self.selected, self.state, "difference")
        for message in tested.warnings:
            warn(message)
        return tested.result

    def contrast(self) -> xr.Dataset:
        if (tested := self.comparisons.kept(self.state, "contrast")) is not None:
            return tested.result
        return self.remembered(
            "contrast",
            self.state._key(CONTRAST),
            lambda: recipe.contrast_test(self.selected, self.state, 0).result(),
        )

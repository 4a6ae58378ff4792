"""A recording made ready for any method."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.learned import trials_show_noise
from meg_nb.covariance.noise import NoiseLevel, make_whitener, noise_level, trial_whitener
from meg_nb.covariance.selection import Common, Selection, select
from meg_nb.covariance.whitener import Whitener
from meg_nb.detection.choice import make_null
from meg_nb.detection.null import Null
from meg_nb.head.fields.lead_field import LeadField
from meg_nb.preparation.baseline import baseline_doubts
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.dipole_scores import DipoleScorer
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.remembered import Notes, checked_once, notes_on
from meg_nb.preparation.search_grid import SearchGrid
from meg_nb.preparation.survey import Survey, has_choice, survey
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo

Value = TypeVar("Value")

_WORTH_KEEPING = 7e7  # bytes of a lead field, up to which its tiles are kept for the next call


class _Stages:
    """What has been made of one cleaned recording."""

    def __init__(self) -> None:
        self.common = Common()
        self.selections: Memo[Selection] = Memo(8)
        self.grids: Memo[SearchGrid] = Memo(1)
        self.surveys: Memo[Survey] = Memo(8)
        self.doubts: Memo[list[str]] = Memo(8)
        self.noise: Memo[NoiseLevel] = Memo(4)
        self.lead_fields: Memo[LeadField] = Memo(1)
        self.nulls: Memo[Null] = Memo(2)
        self.whitened: Memo[Any] = Memo(4)
        self.others: Memo[Any] = Memo(8)


class PreparedRecording:
    """Trials, rank, whitener, lead field and null, each made when first asked for.

    They are remembered, and the next one of the same dataset finds them (see `remembered`).
    With `keep`, it has stages of its own, and the lead field's tiles stay in memory however many.
    `pool` limits it to some of the trials, and makes it blind to their conditions, as a test of
    those needs.
    """

    def __init__(
        self, ds: xr.Dataset, clean: bool = True, keep: bool = False, pool: Array | None = None
    ) -> None:
        with checked_once():
            self.ds = cleaned(ds, clean)
            notes = Notes() if keep else notes_on(self.ds)
        self._stages, self._pool = notes.get("stages", _Stages), pool
        is_small = "leadfield" in self.ds and self.ds.variables["leadfield"].nbytes < _WORTH_KEEPING
        self._keep = keep or (notes.lasting and is_small)
        self._pool_key = None if pool is None else pool.tobytes()

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """For what the methods above make of this recording. It must be small, and not change."""
        return cast(Value, self._stages.others.get(key, compute))

    def under(self, reducer: Array, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The same for what is made under a whitener, which conditions may share."""
        pair = self._stages.whitened.get((id(reducer), key), lambda: (reducer, compute()))
        return cast(Value, pair[1])

    def single_trials(self, options: TrialOptions) -> Selection:
        def compute() -> Selection:
            trials = schema.trial_indices(self.ds, options.condition)
            if self._pool is not None:
                trials = np.intersect1d(trials, self._pool)
            return select(self.ds, trials, options.rank, self._pool is None, self._stages.common)

        key = (options.condition, options.rank, self._pool_key)
        return self._stages.selections.get(key, compute)

    def lead_field(self, options: TrialOptions) -> LeadField:
        sensors = self.single_trials(options).sensors
        return self._stages.lead_fields.get(
            sensors.tobytes(),
            lambda: LeadField(schema.validate(self.ds, head=True), sensors, self._keep),
        )

    def grid(self, selection: Selection) -> SearchGrid:
        return self._stages.grids.get(
            selection.sensors.tobytes(),
            lambda: SearchGrid(schema.validate(self.ds, head=True), selection.sensors),
        )

    def field_covariance(self, selection: Selection) -> Array | None:
        return self.grid(selection).field_covariance if "leadfield" in self.ds else None

    def null(
        self,
        selection: Selection,
        active: schema.Window | None,
        baseline: schema.Window | None,
        calibration: str = "auto",
        seed: int = 0,
        head: bool = True,
    ) -> Null:
        """Without the `head`, it knows nothing of the brain's fields."""
        shared = partial(self.field_covariance, selection) if head else lambda: None
        return make_null(selection, active, baseline, calibration, shared, seed, self._stages.nulls)

    def scorer(self, selection: Selection, null: Null) -> DipoleScorer:
        grid = self.grid(selection)
        return self.under(null.reducer, grid, lambda: DipoleScorer(grid, null.reducer))

    def survey(self, options: TrialOptions) -> Survey:
        selection, windows = self.single_trials(options), (options.active, options.baseline)
        null = partial(self.null, selection, baseline=options.baseline)
        scorer = partial(self.scorer, selection) if "leadfield" in self.ds else None
        return self._stages.surveys.get(
            (selection, *windows), lambda: survey(selection, *windows, null, scorer)
        )

    def baseline_doubts(self, options: TrialOptions) -> list[str]:
        selection, windows = self.single_trials(options), (options.active, options.baseline)
        shared = partial(self.field_covariance, selection)
        null = partial(self.null, selection, *windows)
        return self._stages.doubts.get(
            (selection, *windows), lambda: baseline_doubts(selection, *windows, shared, null)
        )

    def survey_of_all(self, options: TrialOptions) -> Survey:
        return self.survey(replace(options, condition=None))

    def chooses_scheme(self, options: TrialOptions) -> bool:
        if options.trials != "auto" or len(self.single_trials(options).segment.trials) == 1:
            return False
        return has_choice(self.single_trials(replace(options, condition=None)))

    def scheme(self, options: TrialOptions) -> str:
        """How the trials are combined, which "auto" decides once for all conditions."""
        if self.chooses_scheme(options):
            return self.survey_of_all(options).scheme
        if options.trials != "auto":
            return options.trials
        # Of unequal averages of one condition, the smallest would lead the covariance.
        known = schema.conditions(self.ds)
        are_unequal = np.ptp(self.single_trials(options).segment.shares) > 0
        is_one = len(known) < 2 or options.condition in known
        return "average_first" if is_one and are_unequal else "covariance_first"

    def selection(self, options: TrialOptions) -> Selection:
        selection = self.single_trials(options)
        return selection.averaged if self.scheme(options) == "average_first" else selection

    def selection_to_test(self, options: TrialOptions) -> Selection:
        """A test takes both the average and the single trials, unless told to average."""
        return self.selection(options) if options.trials != "auto" else self.single_trials(options)

    def noise(self, options: TrialOptions, model: str) -> NoiseLevel:
        """Of the trials as they are combined."""
        selection = self.selection(options)

        def compute() -> NoiseLevel:
            whitener = self._whitener(selection, options, model)
            return noise_level(whitener, selection, selection.baseline(options.baseline))

        return self._stages.noise.get((selection, model, options.baseline), compute)

    def single_trial_whitener(self, options: TrialOptions, model: str) -> Whitener:
        """For a single trial's noise, however the trials are combined afterwards."""
        selection, averages = self.single_trials(options), self.scheme(options) == "average_first"
        if averages and model in ("auto", "learned") and trials_show_noise(selection):
            learned = trial_whitener(selection, model, selection.baseline(options.baseline))
            return learned or self._whitener(selection, options, model)
        return self._whitener(selection, options, model)

    def _whitener(self, selection: Selection, options: TrialOptions, model: str) -> Whitener:
        shared = partial(self.field_covariance, selection)
        return make_whitener(selection, model, selection.baseline(options.baseline), shared)

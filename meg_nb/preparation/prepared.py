"""A recording made ready for any method."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.learned import trials_show_noise
from meg_nb.covariance.noise import NoiseLevel, make_whitener, noise_level, trial_whitener
from meg_nb.covariance.selection import Selection, select
from meg_nb.covariance.whitener import Whitener
from meg_nb.head.fields.lead_field import LeadField
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.search_grid import SearchGrid
from meg_nb.preparation.survey import Survey, has_choice, survey
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo


class PreparedRecording:
    """Trials, rank, whitener and lead field, each made when first asked for and then remembered.

    With `keep`, the lead field's tiles stay in memory. `pool` limits it to some of the trials,
    and makes it blind to their conditions, as a test of those needs.
    """

    def __init__(
        self, ds: xr.Dataset, clean: bool = True, keep: bool = False, pool: Array | None = None
    ) -> None:
        self.ds = cleaned(ds, clean)
        self._keep, self._pool = keep, pool
        self._selections: Memo[Selection] = Memo(6)
        self._grids: Memo[SearchGrid] = Memo(1)
        self._surveys: Memo[Survey] = Memo(8)
        self._noise: Memo[NoiseLevel] = Memo(4)
        self._lead_fields: Memo[LeadField] = Memo(1)

    def single_trials(self, options: TrialOptions) -> Selection:
        def compute() -> Selection:
            trials = schema.trial_indices(self.ds, options.condition)
            if self._pool is not None:
                return select(self.ds, np.intersect1d(trials, self._pool), options.rank)
            return select(self.ds, trials, options.rank, whole_recording=True)

        return self._selections.get((options.condition, options.rank), compute)

    def lead_field(self, options: TrialOptions) -> LeadField:
        sensors = self.single_trials(options).sensors
        return self._lead_fields.get(
            sensors.tobytes(),
            lambda: LeadField(schema.validate(self.ds, head=True), sensors, self._keep),
        )

    def grid(self, selection: Selection) -> SearchGrid:
        return self._grids.get(
            selection.sensors.tobytes(),
            lambda: SearchGrid(schema.validate(self.ds, head=True), selection.sensors),
        )

    def field_covariance(self, selection: Selection) -> Array | None:
        return self.grid(selection).field_covariance if "leadfield" in self.ds else None

    def survey(self, options: TrialOptions) -> Survey:
        selection = self.single_trials(options)

        def compute() -> Survey:
            grid = self.grid(selection) if "leadfield" in self.ds else None
            return survey(selection, options.active, options.baseline, grid)

        return self._surveys.get((selection, options.active, options.baseline), compute)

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
        return "covariance_first" if options.trials == "auto" else options.trials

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

        return self._noise.get((selection, model, options.baseline), compute)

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

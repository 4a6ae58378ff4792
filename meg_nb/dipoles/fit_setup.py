"""What all dipole fits to one window share: the null, the grids, and the form of the result."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.counting.count import CountOptions, calibrated_components, windows_to_count
from meg_nb.covariance.noise import NOISE_MODELS
from meg_nb.detection.null import Null
from meg_nb.dipoles import uncertainty
from meg_nb.dipoles.description import Fit, describe, nulled_gains
from meg_nb.dipoles.detectable import detectable
from meg_nb.dipoles.fitting import DipoleFitter, misfit_of, span
from meg_nb.dipoles.search import DipoleSearch
from meg_nb.dipoles.wary import LastWaryFitter, WaryFitter
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.fields.skull_error import shifts
from meg_nb.head.geometry import voxel_spacing
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.preparation.search_grid import SearchGrid
from meg_nb.sensor_types import few_electrodes
from meg_nb.signal.polarity import with_positive_peaks
from meg_nb.support.checks import Array, check_choice, check_number, settle_seed, warn

_NOISE_MODELS = {
    "trials": "learned",
    "baseline": "learned",
    "noise_cov": "full",
    "surrogates": "diagonal",
}


@dataclass(frozen=True)
class FitOptions(TrialOptions):
    """See `find_sources` for their meaning."""

    false_alarm: float = CountOptions.false_alarm
    refine: bool = True
    noise: str = "auto"
    seed: int | None = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("noise", self.noise, NOISE_MODELS)
        check_number("false_alarm", self.false_alarm, 0.001, 0.5)
        self._settle(seed=settle_seed(self.seed))


def reweighed(fit: Fit, reducer: Array) -> Fit:
    """The same dipoles and patterns under another whitener, with the noise as large as before."""
    lengths = np.linalg.norm(fit.reducer, axis=0)  # sensor types differ by orders of magnitude
    change = reducer / lengths @ np.linalg.pinv(fit.reducer / lengths)
    patterns = change @ fit.patterns / np.sqrt((change**2).sum() / len(change))
    dipoles = [replace(d, field=change @ d.field, region=d.region @ change.T) for d in fit.dipoles]
    return Fit(dipoles, fit.findings, reducer, patterns)


class FitSetup:
    def __init__(self, prepared: PreparedRecording, options: FitOptions) -> None:
        self._prepared, self._options = prepared, options
        self.ds, self.lead_field = prepared.ds, prepared.lead_field(options)
        self.windows = windows_to_count(prepared, options)
        self.selection = selection = self.windows.selection
        for note in (*selection.notes, *few_electrodes(selection.types)):
            warn(note)
        self.limit = max(selection.rank // 4, 1)  # on the number of dipoles
        off_grid = (
            prepared.once("off grid", lambda: OffGridFields(self.ds)) if options.refine else None
        )
        self.off_grid = off_grid if off_grid and off_grid.available else None
        self._grid = prepared.grid(selection)
        if not self.off_grid:
            self._grid = SearchGrid(self.ds, selection.sensors, coarse=False)

    @property
    def _is_wary(self) -> bool:
        return self.off_grid is not None and "eeg" in self.selection.types

    def make_fitter(self, reducer: Array) -> DipoleFitter:
        parts = self._grid, self.off_grid
        make = partial(
            WaryFitter if self._is_wary else DipoleFitter,
            self.ds,
            *parts,
            self.selection.sensors,
            reducer,
        )
        return self._prepared.under(reducer, parts, make) if self.off_grid else make()

    @cached_property
    def null(self) -> Null:
        options = self._options
        windows = options.active, options.baseline
        return self._prepared.null(self.selection, *windows, seed=options.seed or 0)

    @cached_property
    def search(self) -> DipoleSearch:
        scorer = self._prepared.scorer(self.selection, self.null)
        return DipoleSearch(self.null, scorer, self.make_fitter, self._options.false_alarm)

    @cached_property
    def n_components(self) -> int:
        asked = {name: value for name, value in vars(self._options).items() if name != "noise"}
        options = CountOptions.among(asked)
        return calibrated_components(self._prepared, self.windows, options)[1].count

    @property
    def baseline(self) -> slice | None:
        return None if self.windows.baseline is None else self.windows.baseline.window

    def scheme(self, is_induced: Array) -> str:
        if self._options.trials != "auto":
            return self._options.trials
        locked = len(self.selection.segment.trials) > 1 and self.null.name in ("trials", "baseline")
        return "average_first" if locked and not is_induced.any() else "covariance_first"

    def last_fitter(self, scheme: str) -> tuple[DipoleFitter, str]:
        """The fitter that weighs the sensors as the user asks, and the name of its noise model."""
        if self._options.noise == "auto":
            return self._wary(self.search.fitter), _NOISE_MODELS[self.null.name]
        whitener = self._prepared.noise(
            replace(self._options, trials=scheme), self._options.noise
        ).whitener
        return self._wary(self.make_fitter(whitener.reducer)), whitener.model

    def _wary(self, fitter: DipoleFitter) -> DipoleFitter:
        if not self._is_wary:
            return fitter
        sensors = self.selection.sensors
        return LastWaryFitter(self.ds, self._grid, self.off_grid, sensors, fitter.reducer)

    def radii(self, fit: Fit, fitter: DipoleFitter, gains: Array | None = None) -> Array:
        """The uncertainty of dipoles that lie where they fit best."""
        if not fit.dipoles:
            return np.empty(0)
        dipoles, patterns = fit.dipoles, fit.patterns
        if isinstance(fitter, WaryFitter):
            weighed = fitter.weighed(dipoles, patterns)
            fitter, dipoles, patterns = weighed.fitter, weighed.dipoles, weighed.patterns
        excess = uncertainty.excess_misfit(misfit_of(dipoles, patterns), patterns, len(dipoles))
        voxels = schema.positions(self.ds)
        if fitter.refines:
            covariances = excess * fitter.position_covariances(dipoles, patterns)
        else:
            gains = nulled_gains(fit, fitter.whitener, self.lead_field) if gains is None else gains
            spacing = voxel_spacing(self.ds)
            covariances = uncertainty.grid_covariances(gains / excess, voxels, fit.places, spacing)
        is_eeg = self.selection.types == "eeg"
        if is_eeg.all() or (is_eeg.any() and not self._is_wary):  # else the fit has allowed for it
            ways = np.array([shifts(place, voxels.mean(axis=0)) for place in fit.places])
            covariances = covariances + ways.swapaxes(1, 2) @ ways
        return uncertainty.radii(covariances)

    def _detectable(self) -> xr.Variable:
        search = self.search
        nulled = span(search.dipoles, len(self.null.reducer))
        return detectable(*search.sensitivity(), search.fitter.whitener, self.lead_field, nulled)

    def result(
        self, fit: Fit, fitter: DipoleFitter, noise: str, radii: Array | None = None
    ) -> xr.Dataset:
        selection, options = self.selection, self._options
        scheme = self.scheme(fit.is_induced)
        gains = nulled_gains(fit, fitter.whitener, self.lead_field)
        trials = selection.averaged if scheme == "average_first" else selection
        active = trials.active(options.active)
        shown = fit
        if isinstance(fitter, WaryFitter) and fit.dipoles:  # or a wrong skull would scale moments
            weighed = fitter.weighed(fit.dipoles, fit.patterns)
            shown = Fit(weighed.dipoles, fit.findings, weighed.reducer, weighed.patterns)
        result = describe(
            self.ds, self.lead_field, shown, selection.single_trials, active, self.baseline
        )
        energy = max(float((fit.patterns**2).sum()), 1e-300)
        shares = gains * result["explained"].values.sum() / energy
        radii = self.radii(fit, fitter, gains) if radii is None else radii
        result = result.assign(
            maps=(("source", "voxel"), shares, {"long_name": "Share explained"}),
            uncertainty=("source", radii, {"units": "m"}),
            detectable=self._detectable(),
        )
        attrs = {
            "kind": "sources",
            "noise": noise,
            "noise_rule": options.noise,
            "calibration": self.null.name,
            "rank": len(fit.reducer),
            "rank_limit": options.rank,
            "trials": scheme,
            "trials_rule": options.trials,
            "active": selection.times[active.window][[0, -1]],
            "baseline": self.baseline and selection.times[self.baseline][[0, -1]],
            "n_components": self.n_components,
            "false_alarm": options.false_alarm,
            "positions": "off the grid" if fitter.refines else "on the grid",
            "seed": options.seed,
            "clean": options.clean,
            "condition": options.condition,
        }
        attrs = {name: value for name, value in attrs.items() if value is not None}
        if options.noise == "auto":
            result = with_positive_peaks(result, active.window, self.baseline)
        return result.assign_attrs(attrs | schema.head_attrs(self.ds))

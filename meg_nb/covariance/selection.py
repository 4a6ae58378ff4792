"""The trials and sensors that an analysis uses, checked once."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.noise_trials import NoiseTrials
from meg_nb.covariance.rank import data_subspace
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.trial_faults import TrialFaults
from meg_nb.support.checks import Array, check_count, listing
from meg_nb.support.memo import Memo
from meg_nb.support.wording import worded

TRIAL_SCHEMES = {
    "auto": "Automatic",
    "covariance_first": "Covariance first",
    "average_first": "Average first",
}
_FLAT = 1e-7  # of the type's median standard deviation


@dataclass(frozen=True, eq=False)
class Common:
    """What the selections from one recording have in common."""

    covariances: Memo[Array] = field(default_factory=lambda: Memo(16))
    wholes: Memo["Selection"] = field(default_factory=lambda: Memo(1))  # of all its trials
    noise: Memo[Any] = field(default_factory=lambda: Memo(3))  # by the trials it is learned from


@dataclass(frozen=True, eq=False)
class Selection:
    """All samples of the chosen trials on the sensors that are not flat."""

    single_trials: Segment
    segment: Segment  # averaged already if the scheme says so
    names: Array
    types: Array
    variances: Array
    noise_cov: Array | None  # scaled to the noise of `segment`
    scale: Array  # brings unlike sensor types together
    basis: Array | None  # spans the scaled data, if they have lost rank
    rank: int
    rank_limit: int | None
    notes: tuple[str, ...]
    noise_samples: float | None  # behind noise_cov, if known
    find_noise_trials: Callable[[], NoiseTrials]
    select_all: Callable[[], "Selection"]  # the same of all the recording's trials
    common: Common
    faults: TrialFaults
    # What has been learned from the single trials, which both trial schemes share.
    learned: Memo[Any] = field(default_factory=lambda: Memo(3))

    @property
    def sensors(self) -> Array:
        """Positions in the dataset."""
        return self.single_trials.sensors

    @property
    def noise_trials(self) -> NoiseTrials:
        found: NoiseTrials = self.learned.get("trials", self.find_noise_trials)
        return found

    @property
    def times(self) -> Array:
        return self.segment.times

    @cached_property
    def averaged(self) -> "Selection":
        """With the trials averaged first."""
        count = len(self.segment.trials)
        if count == 1:
            return self
        gain = np.mean(1 / self.segment.shares)  # their count; or more, for unequal averages
        noise_cov = None if self.noise_cov is None else self.noise_cov / gain
        return replace(self, segment=self.segment.averaged(), noise_cov=noise_cov)

    def for_noise(self) -> "Selection":
        """Whose sensors and subspace the noise is learned in: the same for all that borrow it.

        It is tied to nothing that is remembered, which would keep both in memory.
        """
        if len(self.noise_trials.groups) > 1:
            with suppress(ValueError):  # another condition is not finite
                whole: Selection = self.common.wholes.get(self.rank_limit, self.select_all)
                if whole.rank == self.rank and np.array_equal(whole.sensors, self.sensors):
                    return whole
        return replace(self, common=Common(), learned=Memo(1))

    def active(self, window: schema.Window | None) -> Segment:
        span = schema.active_slice(self.times, window)
        return self.segment if span == self.segment.window else self.segment.within(span)

    @cached_property
    def _before_stimulus(self) -> Segment | None:
        span = schema.baseline_slice(self.times, None)
        return None if span is None else self.segment.within(span)

    def baseline(self, window: schema.Window | None) -> Segment | None:
        if window is None:
            return self._before_stimulus
        return self.segment.within(schema.window_slice(self.times, window, "baseline"))


def typical(levels: Array, types: Array) -> Array:
    """For each sensor, the median level of the live sensors of its type."""
    medians = np.zeros(len(levels))
    for kind in set(types):
        live = levels[(types == kind) & (levels > 0)]
        medians[types == kind] = np.median(live) if len(live) else 0.0
    return medians


def type_scale(variances: Array, types: Array) -> Array:
    """Factors that bring unlike sensor types to one scale; ones if there is a single type."""
    if len(set(types)) == 1:
        return np.ones(len(types))
    return np.asarray(typical(variances, types) ** -0.5)


def whole_segment(ds: xr.Dataset, trials: Array) -> Segment:
    times = schema.values(ds, "time")
    sensors = np.arange(ds.sizes["sensor"])
    sizes = np.ravel(schema.values(ds, "n_averaged") if "n_averaged" in ds.variables else 1)
    weights = sizes.astype(float) if np.ptp(sizes) else None
    window = slice(0, len(times))
    return Segment(ds.variables["data"], times, sensors, trials, window, weights=weights)


def select(
    ds: xr.Dataset,
    trials: Array,
    rank: int | None = None,
    whole_recording: bool = False,
    common: Common | None = None,
) -> Selection:
    """Check the chosen trials of a validated dataset, and find their rank.

    Their noise is learned from the `whole_recording`, or from them alone, blind to conditions.
    """
    common = common or Common()
    segment = replace(whole_segment(ds, trials), known=common.covariances)
    names, types = schema.values(ds, "sensor"), schema.sensor_types(ds)
    live = live_sensors(segment, names, types)
    notes: tuple[str, ...] = ()
    if not live.all():
        notes += (flat_note(names[~live]),)
        segment = replace(segment, sensors=np.flatnonzero(live))
        names, types = names[live], types[live]
    variances = np.diag(segment.covariance)
    scale = type_scale(variances, types)
    stated = min(int(ds.attrs.get("rank", len(names))), len(names))
    if rank is not None:
        stated = min(check_count("rank", rank, 1), stated)
    noise_cov = _noise_cov(ds, names, trials)
    basis = data_subspace(segment, scale, stated, noise_cov)
    found = stated if basis is None else basis.shape[1]
    if rank is not None and rank > found:
        notes += (f"rank={rank} is above the data's rank of {found}, which is used instead.",)
    behind = None if noise_cov is None else ds.variables["noise_cov"].attrs.get("n_samples")
    pool = partial(NoiseTrials, [segment], [segment])
    headless = ds.drop_dims("voxel", errors="ignore")
    if whole_recording:
        pool = partial(NoiseTrials.of_recording, headless, segment)
    apart = Common(common.covariances)
    is_labelled = len(schema.conditions(ds)) > 1
    faults = TrialFaults(segment, schema.values(ds, "condition") if is_labelled else None)
    return Selection(
        segment,
        segment,
        names,
        types,
        variances,
        noise_cov,
        scale,
        basis,
        found,
        rank,
        notes + faults.notes,
        behind,
        pool,
        partial(select, headless, np.arange(ds.sizes["trial"]), rank, common=apart),
        common,
        faults,
    )


def check_finite(by_sensor: Array, names: Array) -> None:
    if not np.isfinite(by_sensor).all():
        raise ValueError(
            "The data hold NaN or infinite values on "
            f"{listing(names[~np.isfinite(by_sensor)])}. "
            + worded(
                "Drop those sensors (ds.drop_sel(sensor=[...])) or trials (ds.dropna('trial')).",
                page="Name those sensors under Leave out.",
            )
        )


def live_sensors(segment: Segment, names: Array, types: Array) -> Array:
    """Which sensors are not flat. Refuses values that are not finite."""
    variances = np.diag(segment.covariance)
    check_finite(variances, names)
    # Removing the mean of a constant leaves rounding error in proportion to the constant.
    level = np.abs(segment.read(slice(0, 1), segment.trials[:1])).ravel()
    variances = np.where(variances > (1e-14 * level) ** 2, variances, 0.0)
    live: Array = variances > _FLAT**2 * typical(variances, types)
    if live.sum() < 2:
        raise ValueError(
            "Fewer than two sensors vary over time: the data are flat. Check the recording "
            "and the selection."
        )
    return live


def flat_note(names: Array) -> str:
    return f"Flat sensors are left out: {listing(names)}."


def given_noise(ds: xr.Dataset, names: Array) -> Array | None:
    """The noise_cov on these sensors, unchecked."""
    if "noise_cov" not in ds:
        return None
    rows = ds.indexes["sensor"].get_indexer(names)
    columns = ds.indexes["other_sensor"].get_indexer(names)
    return np.asarray(schema.values(ds, "noise_cov")[np.ix_(rows, columns)], dtype=float)


def _noise_cov(ds: xr.Dataset, names: Array, trials: Array) -> Array | None:
    if (matrix := given_noise(ds, names)) is None:
        return None
    variances = np.diag(matrix)
    faulty = ~np.isfinite(matrix).all(axis=1) | ~(variances > 0)
    if faulty.any():
        raise ValueError(
            worded("noise_cov has NaNs or no", page="The noise covariance has NaNs or no")
            + f" positive variance for {listing(names[faulty])}. "
            + worded(
                "Drop those sensors, or drop it: ds.drop_vars('noise_cov').",
                page="Name those sensors under Leave out, or open the recording without it.",
            )
        )
    correlation = matrix / np.sqrt(np.outer(variances, variances))
    if np.abs(correlation - correlation.T).max() > 1e-4 or np.abs(correlation).max() > 1 + 1e-4:
        raise ValueError(
            worded(
                "noise_cov is not a covariance matrix",
                page="The noise covariance is not a covariance matrix",
            )
            + ": it is not symmetric, or implies correlations beyond 1. Check that its rows "
            "and columns are in the same order."
        )
    share = 1.0
    if "n_averaged" in ds.variables:
        share = float(np.mean(1 / schema.values(ds, "n_averaged")[trials]))
    return np.asarray(matrix * share)

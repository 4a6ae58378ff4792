"""The change of a band's power from the baseline, through a common filter."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter, common_loading, trial_powers
from meg_nb.dynamics.band_windows import METHODS, POWERS, BandWindows, band_windows
from meg_nb.dynamics.empty_room import room_doubt
from meg_nb.dynamics.rhythm_checks import FEWEST_TRIALS
from meg_nb.dynamics.rhythm_size import RhythmSize, own_ratio
from meg_nb.head.fields.lead_field import Tile, sign_convention
from meg_nb.permutations.arrangements import check_permutations, sign_flips
from meg_nb.permutations.engine import ALTERNATIVES, PermutationTest, family_wise_p
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.signal.bands import Band, recorded_band
from meg_nb.support.checks import Array, check_choice, settle_seed, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.wording import worded

# The quantity's name, and its unit.
MEASURES = {
    "db": ("Power change (dB)", "dB"),
    "percent": ("Power change (%)", "%"),
    "pseudo_t": ("Power change (pseudo-T)", "1"),
}
_EXCHANGES_TO_WARN = 199
_FALSE_ALARM = 0.05
# A plain ratio is as large beside a source as at it. With this many times the sensors' noise in
# both windows, it peaks where the rhythm is also strong. From 5 to 20 serve about equally.
_ADDED_NOISE = 10


@dataclass(frozen=True)
class ChangeOptions(TrialOptions):
    """See `power_change` for their meaning."""

    band: Band | str = (15, 25)
    permutations: int = 0
    seed: int | None = None
    method: str = "lcmv"
    measure: str = "db"
    power: str = "total"
    alternative: str = "two-sided"
    loading: str | float = "floor"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, METHODS)
        check_choice("power", self.power, POWERS)
        check_choice("measure", self.measure, MEASURES)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        self._settle(
            permutations=check_permutations(self.permutations), loading=common_loading(self.loading)
        )


@documented(see=("time_frequency", "time_courses", "contrast"))
def power_change(
    ds: xr.Dataset,
    band: Band | str = ChangeOptions.band,
    active: schema.Window | None = None,
    baseline: schema.Window | xr.Dataset | None = None,
    permutations: int = ChangeOptions.permutations,
    seed: int | None = ChangeOptions.seed,
    *,
    method: str = ChangeOptions.method,
    measure: str = ChangeOptions.measure,
    power: str = ChangeOptions.power,
    alternative: str = ChangeOptions.alternative,
    condition: str | None = None,
    loading: str | float = ChangeOptions.loading,
    rank: int | None = None,
    clean: bool = TrialOptions.clean,
) -> xr.Dataset:
    """Map where a rhythm rose or fell: its power in the active window against the baseline's.

    Parameters
    ----------
    ds
        Single trials or a resting record, with a lead field. Do not filter it to the band first.
    band
        (low, high) in Hz, or "delta", "theta", "alpha", "beta" or "gamma".
    baseline
        (start, stop) in seconds; by default all before the stimulus. For a resting record, an
        empty room's dataset, from `load`.
    permutations
        How often to exchange the two windows, in a random half of the trials. If there are no
        more ways than that, each is taken once.
    seed
        For the permutations; the result records the one used.
    method
        "lcmv" builds the filter from the band-passed covariance, "dics" from the real part of
        the Hann-tapered cross-spectrum.
    measure
        "db" is 10 log10(active / baseline); "percent" is 100 (active / baseline - 1);
        "pseudo_t" is their difference over twice the sensor noise that the filter passes.
    power
        "total", or "induced" to subtract the average of the trials first.
    alternative
        What the p values test: "two-sided", "greater" (a rise) or "less" (a fall).
    loading
        Added to the eigenvalues. "floor" is the largest that the sensors' own noise would give,
        plus an allowance for the head model's error; a number is a share of their mean, like
        MNE's `reg`, and makes the map the plain ratio of the two powers. "noise" is an old
        spelling of "floor" here.

    Returns
    -------
    xarray.Dataset
        `activity(voxel)`, negative for a decrease, says where: noise counts in both its windows,
        so it understates a change. `change_db(voxel)` says by how much the rhythm itself changed,
        and is NaN where no change stands out; read it at a peak. There are also `power` and
        `baseline_power` in (A m)², and `direction`.
        With permutations also `p`; `p_fwe`, which is corrected for the whole brain
        by the maximum statistic; and `null_maximum(permutation)` in dB. `attrs["note"]` says so
        if no change stands out from chance, or if an empty room does not suit the recording.

    Examples
    --------
    >>> import meg_nb as mn
    >>> parts = {"array": "neuromag102", "spacing": 0.01}
    >>> ds = mn.simulate("lifelike", sources=1, response="rhythm", change=0.5, **parts)
    >>> bool(mn.peaks(mn.power_change(ds, band=(15, 25))).activity[0] < 0)
    True
    """
    room = baseline if isinstance(baseline, xr.Dataset) else None
    options = ChangeOptions.among(locals() | ({} if room is None else {"baseline": None}))
    return change_of_power(PreparedRecording(ds, options.clean), options, room)


def change_of_power(
    prepared: PreparedRecording, options: ChangeOptions, room: xr.Dataset | None = None
) -> xr.Dataset:
    ds, seed, permutations = prepared.ds, settle_seed(options.seed), options.permutations
    method, measure, power = options.method, options.measure, options.power
    alternative = options.alternative if permutations else "two-sided"
    lead_field, selection = prepared.lead_field(options), prepared.single_trials(options)
    edges = recorded_band(options.band, ds.attrs, schema.sampling_rate(selection.times))
    baseline = options.baseline if room is None else room
    windows = band_windows(ds, selection, edges, options.active, baseline, method, power)
    common = CommonFilter.of(
        selection, windows.pooled_covariance, windows.n_samples, options.loading
    )
    signs = _exchanges(windows, permutations, seed, alternative)
    samples, paired = windows.reduced(common.transform), windows.kind == "window"
    sizes = RhythmSize.of(common, samples, lead_field) if paired else None
    added = _ADDED_NOISE if paired and options.loading == "floor" else 0
    work = partial(_measure, common, samples, sizes, added, signs, alternative)

    size, first = ds.sizes["voxel"], 6 + ds.sizes["orientation"]
    columns, maxima = np.full((size, first + 4 * paired), np.nan), np.full(len(signs), -1.0)
    for part in lead_field.map(work):
        columns[part.voxels], maxima = part.columns, np.maximum(maxima, part.maxima)
    after, before, noise, ratio, observed, p = columns[:, :6].T
    if np.isnan(after).all():
        raise ValueError("The lead field is zero at every voxel. Check the head model.")
    activity = {
        "db": 10 * np.log10(ratio),
        "percent": 100 * (ratio - 1),
        "pseudo_t": (after - before) / (2 * noise),
    }[measure]
    direction = columns[:, 6:first] * sign_convention(columns[:, 6:first])[:, None]
    quantity, unit = MEASURES[measure]
    # Against an empty room there is only more or less of a rise.
    labels = {"long_name": quantity, "units": unit, "signed": int(paired)}
    variables: dict[str, Any] = {
        "activity": ("voxel", activity, labels),
        "power": ("voxel", after.copy(), {"units": "(A m)^2"}),
        "baseline_power": ("voxel", before.copy(), {"units": "(A m)^2"}),
        "direction": (("voxel", "orientation"), direction),
    }
    attrs = {
        "kind": "power_change",
        "band": np.array(edges),
        "method": method,
        "measure": measure,
        "power": power,
        "condition": options.condition,
        "loading": options.loading,
        "loading_value": common.loading,
        "added_noise": added if added and measure != "pseudo_t" else None,
        "rank": common.rank,
        "rank_limit": options.rank,
        "clean": options.clean,
        "permutations": permutations and len(signs) - 1,
        **windows.attrs,
        **schema.head_attrs(ds),
    }
    p_fwe = family_wise_p(maxima, observed)
    if paired:
        own = 10 * np.log10(own_ratio(columns[:, first:]))
        stands_out = (p_fwe <= _FALSE_ALARM) & (own * activity > 0)
        labels = {"long_name": "The rhythm's own change (dB)", "units": "dB", "signed": 1}
        variables["change_db"] = ("voxel", np.where(stands_out, own, np.nan), labels)
    if permutations:
        decibels = 10 * np.log10((1 + maxima[1:]) / (1 - maxima[1:]))
        variables |= {"p": ("voxel", p.copy()), "p_fwe": ("voxel", p_fwe)}
        variables["null_maximum"] = ("permutation", decibels, {"units": "dB"})
        attrs |= {"seed": seed, "alternative": alternative}
    notes = [*selection.notes, *windows.notes]
    if len(signs) * _FALSE_ALARM >= 1 and np.nanmin(p_fwe) > _FALSE_ALARM:
        attrs["note"] = (
            f"No change at {edges[0]:g}–{edges[1]:g} Hz stands out from the noise, so the "
            "map's peaks are probably chance: use more trials, or look for "
            + worded(
                "another band and window on mn.time_frequency",
                page="another band and window under Time–frequency",
            )
            + ", and confirm them on other trials."
        )
        notes.append(attrs["note"])
    elif windows.room_seconds and (
        doubt := room_doubt(
            common,
            windows.covariances,
            windows.room_seconds,
            edges[1] - edges[0],
            windows.n_samples,
        )
    ):
        attrs["note"] = doubt
        notes.append(doubt)
    elif paired and windows.active.shape[2] < FEWEST_TRIALS:
        attrs["untested"] = (
            f"With fewer than {FEWEST_TRIALS} single trials the change is not tested, and in a "
            "short window noise alone gives 10 dB or more: load the single trials, or more of them."
        )
        notes.append(attrs["untested"])
    for note in notes:
        warn(note)
    attrs = {name: value for name, value in attrs.items() if value is not None}
    return common.kept_in(xr.Dataset(variables, schema.head_coords(ds), attrs), ds, lead_field)


def _exchanges(windows: BandWindows, permutations: int, seed: int, alternative: str) -> Array:
    """Signs (arrangement, trial), -1 where the windows change places. The first is the observed."""
    n_trials = windows.active.shape[2]
    if windows.kind != "window" or n_trials < FEWEST_TRIALS:
        if permutations:
            raise ValueError(
                f"Permutations exchange the two windows within trials, so they need a baseline in "
                f"each of {FEWEST_TRIALS} or more. Load single trials, or use permutations=0."
            )
        return np.ones((1, n_trials))
    most, seed = (permutations, seed) if permutations else (_EXCHANGES_TO_WARN, 0)
    return sign_flips(n_trials, most, seed, alternative == "two-sided")


@dataclass(frozen=True, eq=False)
class _TilePowers:
    voxels: Array
    columns: Array  # in the order of `_measure`
    maxima: Array  # of the statistic, for each arrangement


def _measure(
    common: CommonFilter,
    samples: tuple[Array, Array],
    sizes: RhythmSize | None,
    added: float,
    signs: Array,
    alternative: str,
    tile: Tile,
) -> _TilePowers:
    """The statistic is (active - baseline) / (active + baseline), which ranks as dB does."""
    rows, direction = common.scalar(tile)
    powers = [trial_powers(rows, window) for window in samples]
    noise = common.noise_variance * np.vecdot(rows, rows)
    after, before = (one + added * noise[:, None] for one in powers)
    level = _unbiased_level if added else partial(np.mean, axis=1)
    shares = (after - before) / (after + before).sum(axis=1, keepdims=True)
    tally = PermutationTest(lambda rows: rows @ shares.T, signs, alternative).run()
    columns = [*(one.mean(axis=1) for one in powers), noise, level(after) / level(before)]
    columns += [tally.statistic, tally.p, tile.in_head(direction)]
    if sizes is not None:
        columns.append(sizes.powers(rows))
    return _TilePowers(tile.voxels, np.column_stack(columns), tally.maxima)


def _unbiased_level(powers: Array) -> Array:
    """The mean of (voxel, trial), raised so that its logarithm is right on average.

    The logarithm of a mean is low by half its relative variance, and so more in a shorter window.
    """
    mean, n_trials = powers.mean(axis=1), powers.shape[1]
    return np.asarray(mean * np.exp(powers.var(axis=1) / mean**2 / (2 * max(n_trials - 1, 1))))

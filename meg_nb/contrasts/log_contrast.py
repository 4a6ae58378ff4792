"""The log-contrast between two groups of trials, for any assignment of trials to groups."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES, Operator, ljung_box
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import (
    check_lags,
    choose,
    few_samples_notes,
    make_estimate,
    singular_error,
)
from meg_nb.covariance.estimate import Estimate
from meg_nb.covariance.moments import GroupMoments, Moments, TrialMoments
from meg_nb.covariance.noise import NoiseLevel, noise_level
from meg_nb.head.fields.lead_field import Tile
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded


class LogContrast:
    """Whatever depends on the labels is computed anew for each assignment.

    The whitener comes from both groups together, so it is the same under all of them.
    """

    def __init__(
        self, prepared: PreparedRecording, options: Options, common: bool, repeated: bool
    ) -> None:
        self.options, self.common, self.repeated = options, common, repeated
        self.selection = selection = prepared.single_trials(options)
        self.scheme, self.lead_field = prepared.scheme(options), prepared.lead_field(options)
        ds, trials = prepared.ds, selection.segment.trials
        active, baseline = selection.active(options.active), selection.baseline(options.baseline)
        check_lags(options, active.length)
        self.whitener = prepared.single_trial_whitener(options, options.noise)
        self.pooled_noise = noise_level(self.whitener, selection, baseline)
        self.active = TrialMoments(active, self.whitener)
        self.baseline = None if baseline is None else TrialMoments(baseline, self.whitener)
        self.n_voxels = ds.sizes["voxel"]
        self._n_averaged = np.ones(len(trials))
        if "n_averaged" in ds.variables:
            self._n_averaged = schema.values(ds, "n_averaged")[trials]
        self._common_filters: dict[float, Operator] = {}

    def notes(self, first: Array) -> list[str]:
        smaller = min(first.sum(), (~first).sum())
        count = self.active.segment.length * (1 if self.averages else int(smaller))
        few = few_samples_notes(count, self.selection, self.whitener, self.options)
        return [*self.selection.notes, *self.whitener.notes, *few]

    @property
    def averages(self) -> bool:
        return self.scheme == "average_first"

    def _moments(self, window: TrialMoments, members: Array) -> Moments:
        if self.averages:
            return Moments(window.part(members).averaged(), self.whitener)
        if self.repeated:
            return GroupMoments(window, members)
        return Moments(window.part(members), self.whitener)

    def _group(self, members: Array) -> tuple[Moments, NoiseLevel]:
        moments = self._moments(self.active, members)
        if self.baseline is not None:
            baseline = self._moments(self.baseline, members)
            return moments, NoiseLevel(self.whitener, baseline.covariance)
        share, pooled = self.noise_share(members), self.pooled_noise
        return moments, NoiseLevel(self.whitener, share * pooled.covariance, pooled.edge)

    def noise_share(self, members: Array) -> float:
        """Without a baseline, a group's noise as a multiple of the pooled one."""
        own = self._n_averaged[members]
        noise = 1 / own.sum() if self.averages else np.mean(1 / own)
        return float(noise / np.mean(1 / self._n_averaged))

    def _operator(self, estimate: Estimate) -> Operator:
        return INDICES[self.options.index].operator(estimate, self.lead_field)

    def common_filter(self, c0: float) -> Operator:
        if c0 not in self._common_filters:
            everyone = self._group(np.ones(len(self._n_averaged), dtype=bool))
            self._common_filters[c0] = self._operator(make_estimate(*everyone, self.options, c0))
        return self._common_filters[c0]

    def common_rows(self, tile: Tile) -> Array:
        """The common filter of the sample covariance, on the whitened sensors."""
        return _filters(self.options, self.common_filter(0.0), tile)

    def maps(self, firsts: Array) -> Array:
        return np.array([self.evaluate(first)[0] for first in firsts])

    def evaluate(self, first: Array) -> tuple[Array, list[Estimate], dict[float, float]]:
        """The log-contrast of `first` against the rest, its two estimates, and the c0 curve."""
        options, groups = self.options, [self._group(first), self._group(~first)]
        index, pairs, works = INDICES[options.index], [], []
        for c0 in options.candidates:
            pair = [make_estimate(*group, options, c0) for group in groups]
            if self.common and index.accepts(self.common_filter(c0).estimate):
                works.append(partial(_through_one, options, self.common_filter(c0), pair))
            elif not self.common and all(map(index.accepts, pair)):
                works.append(partial(_through_each, options, [self._operator(e) for e in pair]))
            else:
                continue
            pairs.append(pair)
        if not pairs:
            raise singular_error(options)
        maps = self.lead_field.filled(partial(_log_ratios, works), axis=1)
        usable = np.isfinite(maps).any(axis=1)
        if not usable.any():
            raise ValueError(
                "The index is zero at every voxel, so it has no log-contrast: the threshold "
                "removed all autocovariance. "
                + worded(
                    "Lower c0, or use covariance='sample'.",
                    page="Lower Threshold c0, or set Covariance to Sample.",
                )
            )
        peaks = np.full(len(pairs), np.nan)
        peaks[usable] = np.nanmax(maps[usable], axis=1)
        best = choose(peaks, options.c0)
        return maps[best], pairs[best], {pair[0].c0: peaks[i] for i, pair in enumerate(pairs)}


def _log_ratios(works: Sequence[partial[list[Array]]], tile: Tile) -> tuple[Array, Array]:
    """log(index⁽¹⁾ / index⁽²⁾) for each c0: Zhang and Liu (2015), section 2.4."""
    indices = np.array([work(tile) for work in works])
    logs = np.log(indices, out=np.full_like(indices, np.nan), where=indices > 0)
    return tile.voxels, logs[:, 0] - logs[:, 1]


def _through_each(options: Options, operators: list[Operator], tile: Tile) -> list[Array]:
    compute = INDICES[options.index].compute
    return [compute(tile, one.forms(tile), one, options.lags).activity for one in operators]


def _filters(options: Options, operator: Operator, tile: Tile) -> Array:
    direction = None
    if INDICES[options.index].scalar:
        direction = INDICES["sam"].compute(tile, operator.forms(tile), operator, 0).direction
    filters = operator.filters
    return filters.on_whitened(filters.at(tile, direction))


def _through_one(
    options: Options, operator: Operator, pair: list[Estimate], tile: Tile
) -> list[Array]:
    """Each group's output power, or for TAB its Ljung-Box statistic, through the same filter."""
    index, filters, outputs = INDICES[options.index], _filters(options, operator, tile), []
    for estimate in pair:
        gains = (np.tensordot(filters, estimate.vectors, 1) ** 2).sum(axis=1)
        output = gains @ index.eigenvalues(estimate)
        if index.uses_lags:
            correlations = estimate.autocovariances(filters[:, 0], options.lags) / output[:, None]
            output = ljung_box(correlations, estimate.moments.segment.length)
        outputs.append(output)
    return outputs

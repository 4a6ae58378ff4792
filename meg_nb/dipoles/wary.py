"""Fits with EEG, which count what the head model may get wrong about a dipole as more noise.

Beside MEG, the skull also decides how large the EEG is, so that gain is fitted. The errors grow
with a source, so the stronger it is in the MEG, the less the EEG has to say about its place.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from meg_nb.dipoles.fitting import NUDGE, Dipole, DipoleFitter, directions_of, places_of
from meg_nb.head.fields.skull_error import GAIN, shifts
from meg_nb.support.checks import Array

# Standard deviations.
_OWN_GAIN, _TURN = 0.15, 0.1  # in the EEG of each source, since a skull's thickness varies
_EACH_ELECTRODE = 0.03  # as a share of the sources' typical potential
_SLIP = 0.0007  # metres: and more where that is steep, since it is not quite in its place
_SPREAD = 0.0005  # metres: a radial patch shows in the MEG by the slopes of its edges
_SETTLED, _SAME_GAIN, _MOST_ROUNDS = 3e-4, 0.03, 8


@dataclass(frozen=True, eq=False)
class Weighed:
    """A fit, whitened against the head model's errors too."""

    fitter: DipoleFitter  # its reducer holds the EEG's gain, and so is for lead fields only
    dipoles: list[Dipole]
    patterns: Array
    reducer: Array  # for the data
    log_gain: float


class WaryFitter(DipoleFitter):
    """Fits plainly, as a search that compares misfits needs, but judges a joint fit warily."""

    @property
    def _is_eeg(self) -> Array:
        assert self._off_grid is not None
        return np.asarray(self._off_grid.is_eeg[self._sensors])

    @property
    def is_joint(self) -> bool:
        return not self._is_eeg.all()

    def _errors(self, dipoles: list[Dipole], fields: Array, sizes: Array) -> Array:
        """Rows (way, sensor) of one standard deviation, from fields (dipole, 4, 3, sensor)."""
        is_eeg, middle, ways = self._is_eeg, self._positions.mean(axis=0), []
        variances = np.zeros(len(is_eeg))
        for dipole, own in zip(dipoles, fields * sizes[:, None, None, None], strict=True):
            slopes, here = (own[:3] - own[3]) / NUDGE, own[3]
            along = dipole.direction @ slopes
            typical = np.square(dipole.direction @ here)[is_eeg].mean()
            variances += _EACH_ELECTRODE**2 * typical + _SLIP**2 * np.square(along).sum(axis=0)
            if self.is_joint:  # to EEG alone, these would only be another dipole
                axes = np.linalg.svd(dipole.direction[None])[2] * [[_OWN_GAIN], [_TURN], [_TURN]]
                electric = np.vstack([shifts(dipole.position, middle) @ along, axes @ here])
                ways += [electric * is_eeg, _SPREAD * np.vstack(slopes) * ~is_eeg]
        return np.vstack([*ways, np.diag(np.sqrt(variances))[is_eeg]])

    def _weighed(self, dipoles: list[Dipole], patterns: Array, log_gain: float) -> Weighed:
        model = self.reducer * np.exp(log_gain * self._is_eeg)
        fields = self._nudged_fields(dipoles)
        gains = model @ np.einsum("do,dos->sd", directions_of(dipoles), fields[:, 3])
        sizes = np.linalg.norm(np.linalg.lstsq(gains, patterns)[0], axis=1)
        # An error along their own fields only changes their sizes, and must not hide them.
        errors = _beside(gains, model @ self._errors(dipoles, fields, sizes).T)
        axes, levels, _ = np.linalg.svd(errors, full_matrices=False)
        lost = axes * (1 - (1 + levels**2) ** -0.5)
        reducer, patterns = (one - lost @ (axes.T @ one) for one in (self.reducer, patterns))
        fitter = copy(self)
        fitter.reducer = reducer * np.exp(log_gain * self._is_eeg)
        dipoles = _with_regions(dipoles, fields[:, 3] @ fitter.reducer.T)
        return Weighed(fitter, dipoles, patterns, reducer, log_gain)

    def _better_gain(self, fit: Weighed) -> float:
        """A Gauss-Newton step, in which the dipoles may turn."""
        assert self._off_grid is not None
        fields = self._off_grid.fields(places_of(fit.dipoles))[:, :, self._sensors] * self._is_eeg
        electric = fit.fitter.reducer @ np.einsum("do,dos->sd", directions_of(fit.dipoles), fields)
        amplitudes = np.linalg.lstsq(np.transpose([d.field for d in fit.dipoles]), fit.patterns)[0]
        change = _beside(np.vstack([d.region for d in fit.dipoles]).T, electric @ amplitudes)
        slope = (change * fit.patterns).sum() - fit.log_gain / GAIN**2
        return fit.log_gain + float(np.clip(slope / ((change**2).sum() + GAIN**-2), -0.7, 0.7))

    def weighed(self, dipoles: list[Dipole], patterns: Array, move: bool = False) -> Weighed:
        """With the gain that suits them best; and, to `move`, at the places that do."""
        fit = self._weighed(dipoles, patterns, 0.0)
        for _ in range(_MOST_ROUNDS):
            before, dipoles = fit, fit.dipoles
            if move:
                dipoles = DipoleFitter.refine(fit.fitter, dipoles, fit.patterns)
            log_gain = self._better_gain(replace(fit, dipoles=dipoles)) if self.is_joint else 0.0
            fit = self._weighed(dipoles, patterns, log_gain)
            step = np.abs(places_of(dipoles) - places_of(before.dipoles)).max()
            if step < _SETTLED and abs(log_gain - before.log_gain) < _SAME_GAIN:
                break
        return fit

    def misfit_in_any_sphere(self, dipoles: list[Dipole], patterns: Array) -> float:
        """And under any skull."""
        if not self.is_joint:  # in so few dimensions, a weak source would pass for such errors
            return super().misfit_in_any_sphere(dipoles, patterns)
        fit = self.weighed(dipoles, patterns)
        misfit = DipoleFitter.misfit_in_any_sphere(fit.fitter, fit.dipoles, fit.patterns)
        return misfit + (fit.log_gain / GAIN) ** 2


class LastWaryFitter(WaryFitter):
    """Also fits warily."""

    def refine(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        if not dipoles:
            return dipoles
        moved = self.weighed(dipoles, patterns, move=True).dipoles
        return _with_regions(moved, self._fields(places_of(moved)))


def _with_regions(dipoles: list[Dipole], regions: Array) -> list[Dipole]:
    return [
        replace(dipole, field=dipole.direction @ region, region=region)
        for dipole, region in zip(dipoles, regions, strict=True)
    ]


def _beside(columns: Array, others: Array) -> Array:
    return np.asarray(others - columns @ np.linalg.lstsq(columns, others)[0])

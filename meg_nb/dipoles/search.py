"""Add dipoles while one stands out from the noise; then drop any that the others make needless."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from meg_nb.detection.evidence import Finding, Statistics
from meg_nb.detection.null import Null, NullComparison, WhitenedData
from meg_nb.dipoles.fitting import (
    Dipole,
    DipoleFitter,
    misfit_if_one_turns,
    misfit_of,
    places_of,
    remainder,
    span,
)
from meg_nb.dipoles.model_error import ModelError
from meg_nb.permutations.engine import LEVEL
from meg_nb.preparation.dipole_scores import (
    BestDipole,
    DipoleScorer,
    energies,
    orthonormal,
    statistics,
)
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo

_HEARD = 2  # the directions of a dipole that the sensors hear
# Of the false-alarm rate. A refit gains more from noise than the draws' best voxel does.
_AFTER_A_REFIT = 0.25
_IN_DOUBT = 0.3  # a dipole with a smaller p is not ruled out, even if it is not kept
_FREER_THAN_A_TURN = 4  # a further dipole also has a place and a direction to fit
_SPARE = 2  # dipoles beyond a given number, which lead the others out of local optima


def patterns_along(fields: Array, view: WhitenedData, null: Null) -> Array:
    """What the dipoles must explain: the data's pattern for each time course that `fields` show.

    Each column has noise of about unit variance, so the columns weigh as they should.
    """
    basis, columns = np.linalg.qr(fields)[0], []
    if view.series is not None:
        courses = [view.waveforms.denoised(course) for course in basis.T @ view.series]
        shapes, sizes, _ = np.linalg.svd(np.transpose(courses), full_matrices=False)
        columns.append(view.series @ shapes[:, sizes > 1e-6 * sizes[0]])
    if view.power is not None:
        rise = view.power - null.power_of_noise * np.eye(len(basis))
        gains, directions = np.linalg.eigh(basis.T @ rise @ basis)
        clear = gains > 4 * np.sqrt(2 / null.power_samples)
        clear[-1] |= view.series is None
        weights = np.sqrt(null.power_samples / (1 + np.abs(gains[clear])))
        columns.append(rise @ basis @ directions[:, clear] * weights)
    return np.hstack(columns).astype(float)


def _along(axes: Array, view: WhitenedData) -> dict[str, Array]:
    return {kind: energy[:, 0] for kind, energy in energies(axes, view).items()}


def _highest(by_shape: dict[str, Array]) -> Statistics:
    return {kind: float(energy.max()) for kind, energy in by_shape.items()}


def _beyond_noise(dipoles: list[Dipole], fewer: list[Dipole], patterns: Array) -> float:
    """What the dipoles leave beyond any noise, with the time course that they gain over `fewer`."""
    left = remainder(dipoles, patterns)
    course = np.linalg.svd(remainder(fewer, patterns) - left, full_matrices=False)[2][0]
    return max(float(((left @ course) ** 2).sum()) - chdtri(len(patterns), LEVEL), 0)


@dataclass(frozen=True, eq=False)
class _Case:
    """What one dipole gains over the others, which may be refitted without it."""

    fewer: list[Dipole]
    gain: Statistics
    beyond_least_error: Statistics  # less what even a good head model's error could give
    beyond_error: Statistics  # less what this one's could


@dataclass(frozen=True, eq=False)
class _Step:
    """Some dipoles, and the recording without them."""

    dipoles: list[Dipole]
    comparison: NullComparison
    scorer: DipoleScorer
    on_grid: bool = False

    @cached_property
    def best(self) -> dict[str, BestDipole]:
        """For what is left."""
        view = self.comparison.observed
        error = ModelError.of(self.dipoles, view, self.on_grid).at if self.dipoles else None
        return self.scorer.best(view, error)


class DipoleSearch:
    """Dipoles and patterns are in the coordinates of the recording as the null whitens it."""

    def __init__(
        self,
        null: Null,
        scorer: DipoleScorer,
        make_fitter: Callable[[Array], DipoleFitter],
        false_alarm: float,
    ) -> None:
        self._null, self._scorer, self._false_alarm = null, scorer, false_alarm
        self._strict_rate = _AFTER_A_REFIT * false_alarm
        self._latest: Memo[Array] = Memo(1)
        self._rng = np.random.default_rng(0)
        comparison = null.given(np.empty((len(null.reducer), 0)))
        self._step = _Step([], comparison, scorer)
        self._transform = transform = comparison.observed.transform
        self.fitter = make_fitter(null.reducer if transform is None else transform @ null.reducer)
        self._draws = scorer.draws(comparison)
        # A fit with one more dipole, which is neither needed nor ruled out.
        self.rival: list[Dipole] = []

    @property
    def dipoles(self) -> list[Dipole]:
        return self._step.dipoles

    @property
    def patterns(self) -> Array:
        if not self.dipoles:
            return np.empty((len(self._null.reducer), 0))
        return self._latest.get(self._step, partial(self._patterns, self._step))

    def _regions(self, dipoles: list[Dipole]) -> Array:
        """Their fields in every orientation: a source that turns is still one source."""
        fields = self.fitter.regions(dipoles)
        return fields if self._transform is None else np.linalg.solve(self._transform, fields)

    def _with(self, dipoles: list[Dipole]) -> _Step:
        comparison = self._null.given(self._regions(dipoles))
        return _Step(dipoles, comparison, self._scorer, not self.fitter.refines)

    def _patterns(self, step: _Step, *extra: Array) -> Array:
        fields = np.column_stack([span(step.dipoles, len(self._null.reducer)), *extra])
        return patterns_along(fields, step.comparison.observed.restored(), self._null)

    def _judge(self, step: _Step) -> Finding:
        """The evidence for one more dipole, against the draws made so far."""
        return self._draws.judge(statistics(step.best), self._false_alarm)

    def _grow(self) -> None:
        field = self._step.best[self._judge(self._step).kind].field()
        patterns = self._patterns(self._step, field)
        self._step = self._with(self.fitter.grow(self.dipoles, patterns, self._rng))

    def _polish(self) -> None:
        if self.dipoles:
            self._step = self._with(self.fitter.refit(self.dipoles, self.patterns))

    def _gain(self, fewer: list[Dipole], patterns: Array) -> dict[str, Array]:
        """By kind and shape, the energy that the dipoles explain and `fewer` cannot."""
        view = self._step.comparison.observed.restored()
        if not fewer:
            return _along(orthonormal(self.dipoles[0].region.astype("f4")[:, :, None]), view)
        gained = remainder(fewer, patterns - remainder(self.dipoles, patterns))
        axes, sizes, _ = np.linalg.svd(gained, full_matrices=False)
        # No more than a dipole of the draws has, so that the two compare.
        axes = axes[:, sizes >= 1e-6 * sizes[0]][:, :_HEARD]
        return _along(axes.T[:, :, None].astype("f4"), view)

    def _case_for(self, number: int, patterns: Array, fewer: list[Dipole]) -> _Case:
        """For one of the dipoles, against a fit that lacks it."""
        dipoles, view = self.dipoles, self._step.comparison.observed.restored()
        gain = self._gain(fewer, patterns)
        whole = _highest(gain)
        if not fewer:
            return _Case(fewer, whole, whole, whole)
        plain = max(misfit_of(fewer, patterns) - misfit_of(dipoles, patterns), 1e-9)
        without, along = (self.fitter.misfit_in_any_sphere(f, patterns) for f in (fewer, dipoles))
        kept = min((without - along) / plain, 1)
        left = _beyond_noise(dipoles, fewer, patterns) / plain
        error = ModelError.of(fewer, view, not self.fitter.refines)
        # A refit moves the others to stand in for it, so they count from where they belong.
        error = replace(error, places=np.delete(places_of(dipoles), number, axis=0))

        def beyond(share: float) -> Statistics:
            at = partial(error.at, dipoles[number].position[None])
            return _highest({kind: kept * e - at(kind, share * e) for kind, e in gain.items()})

        return _Case(fewer, whole, beyond(0), beyond(left))

    def _others(self, number: int) -> list[Dipole]:
        return self.dipoles[:number] + self.dipoles[number + 1 :]

    def _one_more_gains(self) -> bool:
        """Dipoles that stand in for more leave little behind, so only a joint refit shows it."""
        step = self._step
        self._grow()
        self._polish()
        patterns = self.patterns
        newest = int(cdist(places_of(self.dipoles), places_of(step.dipoles)).min(axis=1).argmax())
        case = self._case_for(newest, patterns, self.fitter.refit(step.dipoles, patterns))
        # Draws that still hold the found sources are too loud, if anything.
        if not self._draws.judge(case.beyond_least_error, self._strict_rate).stands_out:
            # They keep the new dipole's field: without its noise, they would be too quiet.
            self._draws = self._scorer.draws(step.comparison)
            if not self._draws.test(case.beyond_least_error, self._strict_rate).stands_out:
                self._note_rival(case)
                self._step = step
                return False
        return True

    def _note_rival(self, case: _Case) -> None:
        self.rival = self.dipoles if self._draws.judge(case.gain, _IN_DOUBT).stands_out else []

    def _drop_needless(self) -> None:
        """A dipole may have stood in for later ones, or have settled where another's error lies."""
        while count := len(self.dipoles):
            patterns = self.patterns
            fits = [self.fitter.without(self.dipoles, i, patterns) for i in range(count)]
            cases = [self._case_for(i, patterns, fewer) for i, fewer in enumerate(fits)]
            # The search must not keep a dipole that its own p value then denies.
            denied = [not one.stands_out for one in self.findings()]
            needless = self.fitter.crowded(self.dipoles) | denied
            if count > 1:
                gains = [case.beyond_error for case in cases]
                tested = self._draws.test_each(gains, self._strict_rate)
                needless |= [not one.stands_out for one in tested]
            if count > 1 and self.fitter.refines:  # a source that turns is still one source
                limit = misfit_of(self.dipoles, patterns) + chdtri(_FREER_THAN_A_TURN, LEVEL)
                needless |= [misfit_if_one_turns(fewer, patterns) < limit for fewer in fits]
            if not needless.any():
                return
            misfits = np.where(needless, [misfit_of(fewer, patterns) for fewer in fits], np.inf)
            self._note_rival(case := cases[int(misfits.argmin())])
            self._step = self._with(case.fewer)
            self._polish()

    def find_all(self, most: int) -> bool:
        """Returns whether more was left.

        While sources are missing, the misfit says nothing of the head model. So dipoles are added
        as if that were good, and the ones that its error explains are dropped at the end.
        """
        if not self.test_rest().stands_out:
            return False
        self._grow()
        self._polish()
        while len(self.dipoles) < most and self._one_more_gains():
            pass
        more = len(self.dipoles) == most and self.test_rest().stands_out
        self._drop_needless()
        return more

    def find(self, count: int) -> None:
        """So many dipoles, whatever the evidence."""
        if count:
            self.find_all(count + _SPARE)
        while len(self.dipoles) > count:
            self._step = self._with(self.fitter.shrink(self.dipoles, self.patterns))
        while len(self.dipoles) < count:
            self._grow()
        self._polish()

    def start_from(self, dipoles: list[Dipole]) -> None:
        self._step = self._with(dipoles)

    def patterns_with(self, fields: Array) -> Array:
        """The patterns for the dipoles and for further fields (field, dimension)."""
        return self._patterns(self._step, *fields)

    def test_rest(self) -> Finding:
        """The evidence for one more dipole, against fresh draws."""
        self._draws = self._scorer.draws(self._step.comparison)
        return self._draws.test(statistics(self._step.best), self._false_alarm)

    def sensitivity(self) -> tuple[WhitenedData, Statistics]:
        """What is left of the recording, and the scores that a further dipole had to reach."""
        view = self._step.comparison.observed
        return view, self._draws.thresholds(self._false_alarm, exact=not self.dipoles)

    def findings(self, beyond_error: bool = False) -> list[Finding]:
        """Each dipole's evidence with the others held, or a needless one could take its place."""
        patterns, gains = self.patterns, []
        for number in range(len(self.dipoles)):
            others = self._others(number)
            if beyond_error:
                gains.append(self._case_for(number, patterns, others).beyond_error)
            else:
                gains.append(_highest(self._gain(others, patterns)))
        return self._draws.test_each(gains, self._false_alarm)

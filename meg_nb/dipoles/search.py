"""Add dipoles while one stands out from the noise; then drop any that the others make needless."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from meg_nb.detection.evidence import Finding, Statistics
from meg_nb.detection.null import Null, NullComparison, WhitenedData
from meg_nb.dipoles.fitting import Dipole, DipoleFitter, remainder, span
from meg_nb.dipoles.model_error import ERROR_IN_A_REFIT, REACH_IN_A_REFIT, ModelError
from meg_nb.preparation.dipole_scores import (
    BestDipole,
    DipoleScorer,
    energies,
    orthonormal,
    statistics,
)
from meg_nb.support.checks import Array

_HEARD = 2  # the directions of a dipole that the sensors hear
_SECOND_CHANCE = 0.1  # of the false-alarm rate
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


def _places(dipoles: list[Dipole]) -> Array:
    return np.array([dipole.position for dipole in dipoles])


@dataclass(frozen=True, eq=False)
class _Case:
    """What one dipole gains over the others, which may be refitted without it."""

    fewer: list[Dipole]
    gain: Statistics
    beyond_error: Statistics  # less what the head model's error could give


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
        self._rng = np.random.default_rng(0)
        comparison = null.given(np.empty((len(null.reducer), 0)))
        self._step = _Step([], comparison, scorer)
        self._transform = transform = comparison.observed.transform
        self.fitter = make_fitter(null.reducer if transform is None else transform @ null.reducer)
        self._draws = scorer.draws(comparison)
        # A fit with one more dipole, which the noise cannot explain but the head model's error can.
        self.rival: list[Dipole] = []

    @property
    def dipoles(self) -> list[Dipole]:
        return self._step.dipoles

    @property
    def patterns(self) -> Array:
        if not self.dipoles:
            return np.empty((len(self._null.reducer), 0))
        return self._patterns(self._step)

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

    def _needs_more(self) -> bool:
        # Draws that still hold the found sources are too loud, if anything.
        if self.dipoles and self._judge(self._step).stands_out:
            return True
        return self.test_rest().stands_out

    def _grow(self) -> None:
        field = self._step.best[self._judge(self._step).kind].field()
        patterns = self._patterns(self._step, field)
        self._step = self._with(self.fitter.grow(self.dipoles, patterns, self._rng))

    def _polish(self) -> None:
        if self.dipoles:
            self._step = self._with(self.fitter.refit(self.dipoles, self.patterns))

    def _gain(
        self, fewer: list[Dipole], dipoles: list[Dipole], patterns: Array
    ) -> dict[str, Array]:
        """By kind and shape, the energy in the fields that `dipoles` explain and `fewer` cannot."""
        view = self._step.comparison.observed.restored()
        gained = remainder(fewer, patterns - remainder(dipoles, patterns))
        axes, sizes, _ = np.linalg.svd(gained, full_matrices=False)
        # No more than a dipole of the draws has, so that the two compare.
        axes = axes[:, sizes >= 1e-6 * sizes[0]][:, :_HEARD]
        found = energies(axes.T[:, :, None].astype(np.float32), view)
        return {kind: energy[:, 0] for kind, energy in found.items()}

    def _case_for(
        self,
        number: int,
        patterns: Array,
        refit: bool = True,
        anywhere: float = ModelError.anywhere,
    ) -> _Case:
        dipole, others = self.dipoles[number], self.dipoles[:number] + self.dipoles[number + 1 :]
        fewer = self.fitter.refit(others, patterns) if others and refit else others
        view = self._step.comparison.observed.restored()
        if not fewer:
            fields = orthonormal(dipole.region.astype(np.float32)[:, :, None])
            whole = {kind: float(e.max()) for kind, e in energies(fields, view).items()}
            return _Case(fewer, whole, whole)
        gain = self._gain(fewer, self.dipoles, patterns)
        error = ModelError.of(fewer, view, not self.fitter.refines)
        error = replace(error, places=_places(others), reach=REACH_IN_A_REFIT, anywhere=anywhere)
        return _Case(
            fewer,
            {kind: float(e.max()) for kind, e in gain.items()},
            {k: float((e - error.at(dipole.position[None], k)).max()) for k, e in gain.items()},
        )

    def _try_one_more(self) -> bool:
        """Dipoles that stand in for more leave little behind, so only a joint refit shows it."""
        step = self._step
        self._grow()
        # The draws keep the new dipole's field: without its noise, they would be too quiet.
        distances = cdist(_places(self.dipoles), _places(step.dipoles))
        self._polish()
        patterns = self.patterns
        newest = int(distances.min(axis=1).argmax())
        case = self._case_for(newest, patterns, anywhere=ERROR_IN_A_REFIT)
        # What is left has been tested once already, so this second chance is a strict one.
        finding = self._draws.test(case.beyond_error, _SECOND_CHANCE * self._false_alarm)
        gap = cdist(_places(self.dipoles), self.dipoles[newest].position[None])
        is_apart = (gap < REACH_IN_A_REFIT).sum() == 1 and not self._crowded().any()
        if finding.stands_out and is_apart:
            return True
        self._note_rival(case)
        self._step = step
        return False

    def _note_rival(self, case: _Case) -> None:
        beyond_noise = self._draws.judge(case.gain, self._false_alarm).stands_out
        self.rival = self.dipoles if beyond_noise else []

    def _margin(self, number: int) -> float:
        """A dipole's evidence beyond the model's error, with the others' regions projected out."""
        dipole, others = self.dipoles[number], self.dipoles[:number] + self.dipoles[number + 1 :]
        view = self._step.comparison.observed.restored()
        rest = view.without(self._regions(others))
        fields = rest.beside_removed(dipole.region.T.astype(np.float32))
        passed = energies(orthonormal(fields.T[:, :, None].copy()), rest)
        error = ModelError.of(others, view, not self.fitter.refines)
        observed = {
            kind: float((energy[:, 0] - error.at(dipole.position[None], kind)).max())
            for kind, energy in passed.items()
        }
        return self._draws.judge(observed, self._false_alarm).margin

    def _crowded(self) -> Array:
        """Two that have run into each other only mimic a field that is no dipole's."""
        gaps = squareform(pdist(_places(self.dipoles)))
        return np.asarray((gaps < self.fitter.closest).sum(axis=1) > 1)

    def _drop(self, number: int) -> None:
        kept = self.dipoles[:number] + self.dipoles[number + 1 :]
        self._step = self._with(kept and self.fitter.refit(kept, self.patterns))

    def _drop_needless(self) -> None:
        """A dipole may have stood in for later ones, or have settled where another's error lies."""
        while len(self.dipoles) > 1:
            margins = np.array([self._margin(i) for i in range(len(self.dipoles))])
            if margins.min() > 1:
                self._polish()
                if not (crowded := self._crowded()).any():
                    return
                margins[~crowded] = np.inf
            self._drop(int(np.argmin(margins)))
        self._polish()

    def find_all(self, most: int) -> bool:
        """Returns whether more was left."""
        while (more := self._needs_more()) and len(self.dipoles) < most:
            self._grow()
        grown = len(self.dipoles)
        self._drop_needless()
        if len(self.dipoles) < grown:
            self.test_rest()  # for fresh draws
        while 0 < len(self.dipoles) < most and self._try_one_more():
            self.test_rest()
        # The search must not keep a dipole that its own p value then denies.
        while self.dipoles:
            margins = [finding.margin for finding in self.findings()]
            if min(margins) > 1:
                break
            self._drop(int(np.argmin(margins)))
            self._polish()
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
        return view, self._draws.thresholds(self._false_alarm)

    def findings(self, beyond_error: bool = False) -> list[Finding]:
        """Each dipole's evidence with the others held, or a needless one could take its place."""
        patterns = self.patterns
        cases = [self._case_for(i, patterns, refit=False) for i in range(len(self.dipoles))]
        return [
            self._draws.judge(case.beyond_error if beyond_error else case.gain, self._false_alarm)
            for case in cases
        ]

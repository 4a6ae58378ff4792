"""Counting rules that read K whitened eigenvalues from T samples, and try each count N."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from meg_nb.counting import spikes
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded


@dataclass(frozen=True, eq=False)
class Spectrum:
    eigenvalues: Array  # descending, one for each dimension of the data's rank
    n_samples: int
    freedom: int

    @property
    def nonzero(self) -> Array:
        kept = self.eigenvalues[: self.freedom]
        return np.asarray(np.maximum(kept, 1e-12 * kept[0]))

    @property
    def observations(self) -> int:
        """With more sensors than samples, the two change roles."""
        size = len(self.eigenvalues)
        return self.n_samples if size <= self.freedom else size


@dataclass(frozen=True)
class Settings:
    share: float
    delta: float | None
    epsilon: float | None
    distribution: str
    seed: int


@dataclass(frozen=True, eq=False)
class Verdict:
    count: int
    n_spiked: int  # eigenvalues above the bulk
    variables: dict[str, Any] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)


def _from_curve(curve: Array, count: int, name: str, **attrs: Any) -> Verdict:
    variables = {
        "criterion": ("candidate", curve, {"long_name": name}),
        "candidate": ("candidate", np.arange(len(curve))),
    }
    return Verdict(count, count, variables, attrs)


def _pca(spectrum: Spectrum, settings: Settings) -> Verdict:
    shares = np.r_[0, np.cumsum(spectrum.nonzero)] / spectrum.nonzero.sum()
    count = int(np.searchsorted(shares, settings.share - 1e-12))
    return _from_curve(shares, count, "Share of variance", share=settings.share)


def _tails(values: Array) -> tuple[Array, Array]:
    """The sum of all values from each position on, and their number."""
    return np.cumsum(values[::-1])[::-1], np.arange(len(values), 0, -1)


def _likelihood(spectrum: Spectrum) -> tuple[Array, Array]:
    """Wax and Kailath's -log L, with the arithmetic mean that Yao et al. misprint; N(2K - N)."""
    values = spectrum.nonzero / spectrum.nonzero[0]
    sums, left = _tails(values)
    misfit = spectrum.observations * (left * np.log(sums / left) - _tails(np.log(values))[0])
    counts = np.arange(len(values))
    return misfit, counts * (2 * len(values) - counts)


def _aic(spectrum: Spectrum, settings: Settings) -> Verdict:
    """AIC(N) = -2 log L + 2N(2K - N): Yao et al., section 2.4."""
    misfit, parameters = _likelihood(spectrum)
    curve = 2 * misfit + 2 * parameters
    return _from_curve(curve, int(curve.argmin()), "AIC")


def _mdl(spectrum: Spectrum, settings: Settings) -> Verdict:
    """MDL(N) = -log L + N(2K - N) log(T) / 2: Yao et al., section 2.4."""
    misfit, parameters = _likelihood(spectrum)
    curve = misfit + parameters * np.log(spectrum.observations) / 2
    return _from_curve(curve, int(curve.argmin()), "MDL")


def _malinowski(spectrum: Spectrum, settings: Settings) -> Verdict:
    """EIF(N) = sqrt(Σ λj / T) / (K - N)^1.5, over j > N: Yao et al., section 2.4."""
    sums, left = _tails(spectrum.nonzero)
    curve = np.sqrt(sums / spectrum.observations) / left**1.5
    return _from_curve(curve, int(curve.argmin()), "Malinowski's indicator")


def _spe(spectrum: Spectrum, settings: Settings) -> Verdict:
    """Yao et al., Algorithm 1: cut at δ, group within ε, and count the distinct spikes."""
    eigenvalues, n_samples = spectrum.eigenvalues, spectrum.n_samples
    delta, epsilon = settings.delta, settings.epsilon
    if delta is None:
        n_spiked = spikes.first_gap(spectrum.nonzero, len(eigenvalues), spectrum.freedom)
        delta = float(eigenvalues[n_spiked])
    else:
        n_spiked = int((spectrum.nonzero > delta).sum())
        if n_spiked == len(spectrum.nonzero):
            raise ValueError(
                worded(
                    f"delta={delta:g} leaves no bulk",
                    page=f"A Spike threshold of {delta:g} leaves no bulk",
                )
                + f": the whitened eigenvalues run from {spectrum.nonzero[-1]:.3g} to "
                f"{eigenvalues[0]:.3g}. Raise it."
            )
    variables: dict[str, Any] = {}
    if epsilon is None and n_spiked:
        search = spikes.learn_epsilon(
            eigenvalues, n_spiked, n_samples, settings.distribution, settings.seed
        )
        epsilon = search.chosen
        variables = {
            "radius": ("radius", search.epsilons),
            "discrepancy": ("radius", search.discrepancies),
            "tolerance": ("radius", search.tolerances),
            "n_groups": ("radius", search.n_groups),
        }
    labels = spikes.group(eigenvalues[:n_spiked], epsilon or 0.0)
    estimates = spikes.population_spikes(eigenvalues, labels, n_samples)
    variables |= {
        "n_distinct": len(estimates),
        "spikes": ("spike", estimates),
        "multiplicity": ("spike", np.bincount(labels)),
        "group": ("component", np.r_[labels + 1, np.zeros(len(eigenvalues) - n_spiked, int)]),
        "delta": delta,
        "epsilon": epsilon or 0.0,
    }
    attrs = {"distribution": settings.distribution, "seed": settings.seed}
    return Verdict(len(estimates), n_spiked, variables, attrs)


RULES: dict[str, tuple[str, Callable[[Spectrum, Settings], Verdict]]] = {
    "spe": ("Spiked eigenvalues", _spe),
    "pca": ("PCA", _pca),
    "aic": ("AIC", _aic),
    "mdl": ("MDL", _mdl),
    "malinowski": ("Malinowski", _malinowski),
}

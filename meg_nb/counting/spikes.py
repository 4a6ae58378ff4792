"""Spiked population eigenvalues: Algorithms 1 to 3 of Yao, Zhang, Bai and Eddy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meg_nb.support.checks import Array

_DRAWS, _DRAWS_IF_LARGE, _LARGE = 30, 10, 150
_MOST_SAMPLES = 6000  # beyond these, a draw's sampling error is scaled down instead
_T_FREEDOM = 8  # the theory needs a fourth moment
DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    "t": lambda rng, shape: rng.standard_t(_T_FREEDOM, shape) * (1 - 2 / _T_FREEDOM) ** 0.5,
}


def first_gap(eigenvalues: Array, size: int, n_samples: int) -> int:
    """Algorithm 3: climb the descending eigenvalues until a gap, and count those above it.

    The climb starts at the median, as a gap under the bulk says nothing about sources. A gap
    is half the least eigenvalue, as printed, but never less than noise alone leaves between
    its top eigenvalues (six Tracy-Widom widths), since that least one vanishes as n nears J.
    """
    eigenvalues = np.maximum(eigenvalues, 1e-12 * eigenvalues[0])
    level = np.median(eigenvalues) / max(size / n_samples, 1)
    width = (size**0.5 + n_samples**0.5) * (size**-0.5 + n_samples**-0.5) ** (1 / 3) / n_samples
    gap = max(eigenvalues[-1] / 2, 6 * width * level)
    gaps = np.flatnonzero(-np.diff(eigenvalues[: len(eigenvalues) // 2 + 1]) >= gap)
    return int(gaps[-1] + 1) if len(gaps) else 0


def group(spiked: Array, epsilon: float) -> Array:
    """Equation 12: each group takes all within epsilon of its largest member."""
    labels, leader, label = np.empty(len(spiked), dtype=int), np.inf, -1
    for i, value in enumerate(spiked):
        if leader - value > epsilon:
            leader, label = value, label + 1
        labels[i] = label
    return labels


def stieltjes_transform(centre: float, others: Array, n_samples: int) -> float:
    """Equation 11: s = (γ - 1)/λ + Σ 1/(λj - λ) / T, with γ counting only the λj in the sum."""
    return float((len(others) / n_samples - 1) / centre + (1 / (others - centre)).sum() / n_samples)


def population_spikes(eigenvalues: Array, labels: Array, n_samples: int) -> Array:
    """Equation 10: Bai and Ding's estimate -1/s, at each group's mean (equation 13).

    The sum leaves out the group's own members, as in equation 9, and others within 1% of the
    group's mean. The print's 1% of the top eigenvalue would drop the whole bulk at high SNR.
    """
    spikes = []
    for label in range(labels.max(initial=-1) + 1):
        members = np.flatnonzero(labels == label)
        centre = eigenvalues[members].mean()
        others = np.delete(eigenvalues, members)
        others = others[np.abs(others - centre) > 0.01 * centre]
        transform = stieltjes_transform(centre, others, n_samples)
        spikes.append(-1 / transform if transform < 0 else centre)
    return np.array(spikes)


@dataclass(frozen=True, eq=False)
class EpsilonSearch:
    epsilons: Array
    discrepancies: Array
    tolerances: Array
    n_groups: Array
    chosen: float


def _white_covariances(size: int, n_samples: int, distribution: str, seed: int) -> Array:
    rng, drawn = np.random.default_rng(seed), min(n_samples, _MOST_SAMPLES)
    stack = np.empty((_DRAWS_IF_LARGE if size > _LARGE else _DRAWS, size, size))
    for matrix in stack:
        white = DISTRIBUTIONS[distribution](rng, (size, drawn))
        matrix[:] = white @ white.T / drawn
    return np.asarray(np.eye(size) + (stack - np.eye(size)) * (drawn / n_samples) ** 0.5)


def learn_epsilon(
    eigenvalues: Array, n_spiked: int, n_samples: int, distribution: str, seed: int
) -> EpsilonSearch:
    """Algorithm 2: the coarsest grouping whose simulated spectrum matches the observed one.

    In place of equation 14, the discrepancy is the root mean square log ratio between the spiked
    eigenvalues and their simulated means. A grouping fits if its own draws differ as much from
    those means, and spread as much within each group. If none fits, the least discrepancy decides.
    """
    spiked, bulk = eigenvalues[:n_spiked], eigenvalues[n_spiked:].mean()  # equation 15
    epsilons = eigenvalues[0] * np.r_[0, np.geomspace(1e-4, 0.01, 9)[:-1], np.arange(1, 41) / 100]
    white = _white_covariances(len(eigenvalues), n_samples, distribution, seed)
    groupings = [group(spiked, epsilon) for epsilon in epsilons]
    fits: dict[bytes, tuple[float, float, bool]] = {}
    for labels in groupings:
        if labels.tobytes() not in fits:
            population = np.full(len(eigenvalues), bulk)
            population[:n_spiked] = population_spikes(eigenvalues, labels, n_samples)[labels]
            fits[labels.tobytes()] = _fit(spiked, labels, population, white)
    discrepancies, tolerances, tight = np.transpose([fits[g.tobytes()] for g in groupings])
    n_groups = np.array([labels[-1] + 1 for labels in groupings])
    fitting = (discrepancies <= tolerances) & (tight > 0)
    if not fitting.any():
        fitting = discrepancies == discrepancies.min()
    coarsest = np.flatnonzero(fitting & (n_groups == n_groups[fitting].min()))
    chosen = epsilons[coarsest[np.argmin(discrepancies[coarsest])]]
    return EpsilonSearch(epsilons, discrepancies, tolerances, n_groups, float(chosen))


def _fit(
    spiked: Array, labels: Array, population: Array, white: Array
) -> tuple[float, float, bool]:
    """The discrepancy, its tolerance, and whether the groups are as tight as the draws' are."""
    root = np.sqrt(np.maximum(population, 1e-12 * population[0]))
    spectra = np.linalg.eigvalsh(white * np.outer(root, root))[:, ::-1][:, : len(spiked)]
    logs = np.log(np.vstack([spiked, np.maximum(spectra, 1e-14 * spectra[:, :1])]))
    misfits = np.sqrt(((logs - logs[1:].mean(axis=0)) ** 2).mean(axis=1))
    together = labels[:, None] == labels
    widths = np.sqrt(((logs - logs @ together / together.sum(axis=0)) ** 2).mean(axis=1))
    tight = widths[0] <= widths[1:].mean() + widths[1:].std(ddof=1)
    return float(misfits[0]), float(misfits[1:].mean() + 2 * misfits[1:].std(ddof=1)), bool(tight)

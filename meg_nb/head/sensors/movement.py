"""What sensors in one place would have measured, from what they measured in another."""

import numpy as np

from meg_nb.support.checks import Array

# Of the fields' mean eigenvalue. Less carries finer patterns across, and more sensor noise.
_RIDGE = 0.003


def mean_shift(ours: Array | None, theirs: Array | None) -> float:
    """How far the sensors moved about the head, in metres; 0 if that is unknown."""
    if ours is None or theirs is None:
        return 0.0
    distances = np.linalg.norm(ours - theirs, axis=1)
    return float(np.nanmean(distances)) if np.isfinite(distances).any() else 0.0


def field_map(own: Array, wanted: Array) -> tuple[Array, float]:
    """The matrix that turns one lead field into another, and the share of that which it misses.

    Both are (place, orientation, sensor), on sensors of like noise. The matrix T minimises
    ‖TH - H₀‖² + λ‖T - I‖², with every place weighing the same. So what no brain can produce,
    such as most sensor noise, passes unchanged: the data keep their rank, and a head that has not
    moved keeps its data.
    """
    sizes = np.linalg.norm(wanted, axis=(1, 2), keepdims=True)
    heard = sizes.ravel() > 1e-6 * sizes.max()
    own, wanted = ((h[heard] / sizes[heard]).reshape(-1, h.shape[2]) for h in (own, wanted))
    gram = own.T @ own
    ridge = _RIDGE * np.trace(gram) / len(gram) * np.eye(len(gram))
    matrix = np.linalg.solve(gram + ridge, own.T @ wanted + ridge).T
    return matrix, float(np.linalg.norm(own @ matrix.T - wanted) / np.linalg.norm(wanted))

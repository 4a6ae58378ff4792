"""The largest eigenvalue of a symmetric matrix, which every draw of the noise needs."""

import numpy as np
from scipy import linalg

from meg_nb.support.checks import Array

_STEPS = 30  # reaches the edge of a noise bulk to about a part in a thousand
_WORTHWHILE = 100  # below this size, the exact solution is as quick


def top_eigenvalue(matrix: Array) -> float:
    size = len(matrix)
    if size < _WORTHWHILE:
        return float(linalg.eigvalsh(matrix, subset_by_index=[size - 1] * 2, check_finite=False)[0])
    vector = np.random.default_rng(0).standard_normal(size).astype(matrix.dtype)
    vector, previous = vector / np.linalg.norm(vector), np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(_STEPS):
        image = matrix @ vector
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-6 * max(map(abs, diagonal)):
            break
        vector, previous = image / beside[-1], vector
    return float(linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))[-1])

"""The largest eigenvalue of a symmetric pair, which every null draw needs."""

import numpy as np
from scipy import linalg

from meg_nb.support.checks import Array

_STEPS = 30  # reaches the edge of a noise bulk to about a part in a thousand
_WORTHWHILE = 100  # below this size, the exact solution is as quick


def top_eigenvalue(matrix: Array, relative_to: Array | None = None) -> float:
    size = len(matrix)
    if size < _WORTHWHILE:
        last = [size - 1] * 2
        return float(
            linalg.eigvalsh(matrix, relative_to, subset_by_index=last, check_finite=False)[0]
        )
    # Transposing a symmetric matrix gives BLAS its column order without a copy.
    root = None if relative_to is None else linalg.cholesky(relative_to.T, True, check_finite=False)
    vector = np.random.default_rng(0).standard_normal(size)
    vector, previous = vector / np.linalg.norm(vector), np.zeros(size)
    diagonal, beside = [], [0.0]
    for _ in range(_STEPS):
        if root is None:
            image = matrix @ vector
        else:
            image = matrix @ linalg.blas.dtrsv(root, vector, lower=1, trans=1)
            image = linalg.blas.dtrsv(root, image, lower=1)
        diagonal.append(image @ vector)
        image -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(float(np.sqrt(image @ image)))
        if beside[-1] <= 1e-12 * max(diagonal):
            break
        vector, previous = image / beside[-1], vector
    return float(linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))[-1])

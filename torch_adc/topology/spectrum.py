"""Finds the extreme eigenvalues of a mixing matrix, without a dense copy if it is large."""

import numpy as np

from .graphs import Edges

_DENSE_UP_TO = 1024


def extremes(edges: Edges) -> tuple[float, float]:
    """Return the second largest and the smallest eigenvalue."""
    if edges.size == 1:
        return 0.0, 1.0
    if edges.size > _DENSE_UP_TO:
        return _lanczos(edges)
    values = np.linalg.eigvalsh(edges.dense())
    return float(values[-2]), float(values[0])


def _lanczos(edges: Edges) -> tuple[float, float]:
    """Tridiagonalize W away from the constant vector until both ends of the spectrum settle."""
    n, sources, targets, weights = edges
    vector, previous = np.random.default_rng(0).standard_normal(n), np.zeros(n)
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    diagonal: list[float] = []
    off_diagonal, found, check_at = [0.0], (2.0, 2.0), 32
    while True:
        image = vector + np.bincount(sources, weights * (vector[targets] - vector[sources]), n)
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector + off_diagonal[-1] * previous
        image -= image.mean()
        off_diagonal.append(float(np.linalg.norm(image)))
        exhausted = off_diagonal[-1] < 1e-10
        if exhausted or len(diagonal) == check_at:
            last = found
            found = (
                _ritz(diagonal, off_diagonal, len(diagonal) - 1),
                _ritz(diagonal, off_diagonal, 0),
            )
            if exhausted or np.allclose(found, last, rtol=0, atol=1e-11) or check_at > 2 * n:
                return found
            check_at *= 2
        previous, vector = vector, image / off_diagonal[-1]


def _ritz(diagonal: list[float], off_diagonal: list[float], index: int) -> float:
    """Return a tridiagonal matrix's index-th smallest eigenvalue, by bisection on Sturm counts."""
    low, high = -1.0, 1.0
    for _ in range(48):
        middle, pivot, below = (low + high) / 2, 1.0, 0
        for a, b in zip(diagonal, off_diagonal, strict=False):
            pivot = (a - middle - b * b / pivot) or 1e-300
            below += pivot < 0
        low, high = (low, middle) if below > index else (middle, high)
    return high

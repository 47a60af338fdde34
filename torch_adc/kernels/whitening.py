"""Whitens matrices, which shrinks their large singular values and enlarges their small ones."""

import functools

import torch
from torch import Tensor

from .tiles import Tiling, matrix_shape

# The damping is this fraction of the mean squared singular value. Directions that are far weaker
# than that are not enlarged.
_DAMPING = 0.1
_MIN_SIDE = 8  # A matrix with a shorter side has too few singular values to be worth whitening.
_BLOCK_ROWS = 192  # At most this many rows are whitened together, which bounds the work per value.


def inverse_cholesky(grams: Tensor) -> Tensor:
    """Return the lower triangular W with WᵀW = G⁻¹, for each positive definite G of a batch.

    This takes half the time of `inv`, and unlike `cholesky_inverse` it does not wait for a device.
    """
    identity = torch.eye(grams.shape[-1], dtype=grams.dtype, device=grams.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(grams).L, identity, upper=False)


@functools.lru_cache(8)
def whitening_blocks(shapes: tuple[torch.Size, ...]) -> Tiling:
    """Cut each matrix across its shorter side, into blocks that are whitened separately."""
    cuts = []
    for rows, columns in map(matrix_shape, shapes):
        count = -(-min(rows, columns) // _BLOCK_ROWS)
        cuts.append((1, count) if rows > columns else (count, 1))
    return Tiling(shapes, cuts)


def whitened(matrices: Tensor) -> Tensor:
    """Replace each singular value σ by σ / (σ² + damping), and rescale to the original norm.

    The last two dimensions form a matrix, whose singular vectors stay the same. Very thin matrices
    are returned as they are. The host does not wait for the device.
    """
    rows, columns = matrices.shape[-2:]
    if min(rows, columns) < _MIN_SIDE:
        return matrices
    tiny = torch.finfo(matrices.dtype).tiny ** 0.5
    norms = torch.linalg.vector_norm(matrices, dim=(-2, -1), keepdim=True)
    unit = matrices / norms.clamp(min=tiny)
    gram = unit.mT @ unit if rows > columns else unit @ unit.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(_DAMPING / min(rows, columns))
    root = inverse_cholesky(gram)
    result = unit @ (root.mT @ root) if rows > columns else root.mT @ root @ unit
    lengths = torch.linalg.vector_norm(result, dim=(-2, -1), keepdim=True)
    return result.mul_(norms / lengths.clamp_(min=tiny))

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
# In a larger matrix, `evened` finds a tenth of the directions, within these bounds.
_FEWEST_LEADING, _MOST_LEADING = 32, 256
_RIDGE = 1e-5  # This part of a Gram matrix's trace keeps it positive definite despite rounding.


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


def evened(
    matrix: Tensor, damping: float, floor: float, strength: Tensor, out: Tensor | None = None
) -> Tensor:
    """Multiply each singular value σ by floor + 1 / (σ² + damping), and restore the matrix's norm.

    σ² is in units of its mean, and a `strength` below 1 blends the result with the matrix. Unlike
    `whitened`, this sees the whole width of a large matrix, and treats all but its leading
    directions as equally strong. Rows and columns of zeros stay zero, and the host does not wait
    for the device. Norms are computed from the small factors, which saves passes over the matrix.
    """
    side, out = min(matrix.shape), torch.empty_like(matrix) if out is None else out
    if side < _MIN_SIDE:
        return out.copy_(matrix)
    tiny = torch.finfo(matrix.dtype).tiny
    wide, wide_out = (matrix.T, out.T) if matrix.shape[0] > matrix.shape[1] else (matrix, out)
    if side <= _BLOCK_ROWS:
        gram = wide @ wide.T
        gram /= gram.diagonal().mean().clamp_(min=tiny)
        factors = _factors(gram, damping, floor)
        energy = (factors @ gram).mul_(factors).sum().div_(side).clamp_(min=floor**2)
        factors.mul_(energy.rsqrt_() * strength).diagonal().add_(1 - strength)
        torch.mm(factors, wide, out=wide_out)
        return out
    unit = torch.linalg.vector_norm(matrix).square_().div_(side).clamp_(min=tiny)
    basis = _leading_basis(wide, unit, min(max(side // 10, _FEWEST_LEADING), _MOST_LEADING))
    leading = basis.T @ wide
    gram = (leading @ leading.T).div_(unit)
    rest = (side - gram.diagonal().sum()).clamp_(min=0) / (side - len(gram))
    common = floor + 1 / (rest + damping)  # The other directions get this factor.
    change = _factors(gram, damping, floor)
    change.diagonal().sub_(common)
    left = basis @ change
    added = (left.T @ left).addcmul_(change, common, value=2).mul_(gram).sum() / side
    factor = (added + common**2).clamp_(min=floor**2).rsqrt_() * strength
    torch.mul(matrix, factor * common + (1 - strength), out=out)
    wide_out.addmm_(left.mul_(factor), leading)
    return out


def _factors(gram: Tensor, damping: float, floor: float) -> Tensor:
    """Return floor + (gram + damping)⁻¹."""
    damped = gram.clone()
    damped.diagonal().add_(damping)
    root = inverse_cholesky(damped)
    factors = root.T @ root
    factors.diagonal().add_(floor)
    return factors


def _leading_basis(wide: Tensor, unit: Tensor, count: int) -> Tensor:
    """Return nearly orthonormal columns that span about the `count` leading left singular vectors.

    This is one power iteration from sums of rows, which need neither random numbers nor a product.
    """
    sums = wide[: len(wide) // count * count].unflatten(0, (-1, count)).sum(0)
    columns = (wide @ sums.T).div_(unit)
    gram = columns.T @ columns
    gram.diagonal().add_(_RIDGE * (gram.diagonal().sum() + 1))
    return columns @ inverse_cholesky(gram).T

"""A matrix's strong directions turned down, and its weak ones up."""

import torch
from torch import Tensor

from ..compressors.sketch import matrix_shape

_DAMPING = 0.1  # of the mean squared singular value. Directions far below that are not raised.
_THIN = 8  # rows, below which there is no spectrum to speak of
_BLOCK = 512  # rows that are levelled together, which bounds the work for each value


def levelled(tensor: Tensor) -> Tensor:
    """The same norm and singular vectors, with each singular value σ as σ / (σ² + damping).

    A thin matrix is returned itself. Nothing waits for the device.
    """
    rows, columns = matrix_shape(tensor.shape)
    if min(rows, columns) < _THIN:
        return tensor
    result, blocks = torch.empty_like(tensor), -(-min(rows, columns) // _BLOCK)
    source, target = (
        each.view(rows, columns).T if rows > columns else each.view(rows, columns)
        for each in (tensor, result)
    )
    tiny = torch.finfo(tensor.dtype).tiny ** 0.5
    for block, out in zip(source.chunk(blocks), target.chunk(blocks), strict=True):
        norm = torch.linalg.vector_norm(block)
        unit = block / norm.clamp(min=tiny)
        gram = unit @ unit.T
        gram.diagonal().add_(_DAMPING / len(block))
        torch.mm(torch.linalg.inv_ex(gram).inverse, unit, out=out)
        out.mul_(norm / torch.linalg.vector_norm(out).clamp_(min=tiny))
    return result

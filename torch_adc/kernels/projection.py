"""Projects each tensor onto a few fixed random directions, to watch its motion cheaply.

The projection is a weighted sum of runs of `WIDTH` values. The runs cover a small tensor whole, and
a part of each row and column of a large one.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from . import transfer
from .portable import full_precision
from .runtime import Array, compiled
from .scattered import Scattered, values_at
from .tiles import matrix_shape

WIDTH = 53  # This is a prime, so that a matrix's column is spread over all of the outputs.
# A large tensor is read in at least this many runs. Reading it whole would cost as much as an
# update.
_RUNS = 512
# Runs are this fraction of a row apart, which spreads them over the columns.
_GOLDEN = (5**0.5 - 1) / 2


def _stride(shape: torch.Size) -> int:
    rows, columns = matrix_shape(shape) if shape.numel() else (0, 0)
    return max(int(_GOLDEN * columns * min(rows / _RUNS, 1)), WIDTH)


@functools.lru_cache(8)
def _plan(shapes: tuple[torch.Size, ...], itemsize: int) -> tuple[Array, Array]:
    """Return each tensor's stride between runs, and a weight for each run that is not near 0."""
    strides = np.array(list(map(_stride, shapes)), np.int64)
    runs = (np.array([shape.numel() for shape in shapes]) // strides).max() + 1
    uniform = np.random.default_rng(0).uniform(-0.5, 0.5, runs)
    return strides, (uniform + np.copysign(0.75, uniform)).astype(f"f{itemsize}")


@functools.lru_cache(8)
def _weights_on(device: torch.device, shapes: tuple[torch.Size, ...], itemsize: int) -> Tensor:
    return transfer.upload(_plan(shapes, itemsize)[1], device)


@compiled
def _project_loop(x: Scattered, strides: Array, weights: Array, out: Array) -> None:
    for node in range(len(out)):
        for t in range(len(strides)):
            size, sums = x.offsets[t + 1] - x.offsets[t], out[node, t]
            values, count = values_at(x.addresses[node, t], size, out), size // strides[t]
            for run in range(count):
                part, weight = values[run * strides[t] :], weights[run]
                for i in range(WIDTH):
                    sums[i] += weight * part[i]
            rest = values[count * strides[t] :]
            for i in range(min(len(rest), WIDTH)):
                sums[i] += weights[count] * rest[i]


def in_place(x: Scattered, shapes: tuple[torch.Size, ...], like: Tensor) -> Array:
    """Project each tensor of each node where it lies in CPU memory, in the dtype of `like`."""
    out = np.zeros((*x.addresses.shape, WIDTH), f"f{like.element_size()}")
    _project_loop(x, *_plan(shapes, out.itemsize), out)
    return out


def of_tensors(nodes: Sequence[Sequence[Tensor]], like: Tensor) -> Tensor:
    """Project real tensors of any dtype and layout with torch, onto the first one's device."""
    shapes, first, found = tuple(each.shape for each in nodes[0]), nodes[0][0], []
    strides = _plan(shapes, like.element_size())[0].tolist()
    with full_precision(first):
        for node in nodes:
            for tensor, stride in zip(node, strides, strict=True):
                weights = _weights_on(tensor.device, shapes, like.element_size())
                found.append(_projected(tensor.reshape(-1), stride, weights).to(first.device))
    return torch.stack(found).view(len(nodes), len(shapes), WIDTH)


def _projected(values: Tensor, stride: int, weights: Tensor) -> Tensor:
    count, sums = len(values) // stride, weights.new_zeros(WIDTH)
    if count:
        runs = values[: count * stride].view(count, stride)[:, :WIDTH].T
        sums.addmv_(runs.to(sums.dtype), weights[:count])
    if len(rest := values[count * stride :][:WIDTH]):
        sums[: len(rest)].addcmul_(rest.to(sums.dtype), weights[count])
    return sums

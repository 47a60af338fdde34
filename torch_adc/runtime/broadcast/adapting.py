"""Sending on ADC's default grids."""

import math

import numpy as np
from torch import Tensor

from ...algorithms.lattice_control import sampling
from ...compressors.adaptive import SAMPLE, choose
from ...errors import MessageError
from ...kernels import grids, transfer
from ...kernels.rounding import require_finite
from ...kernels.runtime import Array
from ...kernels.scattered import Rows
from ...kernels.symbols import as_sparse
from ...wire.payload import Payload

# For so many values, a list of the non-zero symbols is shorter than codes with a Huffman table.
_LISTED = range(64, 4096)

Measures = tuple[Array | Tensor, Array | Tensor]


def sample(x: Rows, origin: Tensor, offsets: Array) -> Array | Tensor:
    """Some values of each tensor of x − origin, for `transfer.fetch`."""
    picked = sampling(offsets.tobytes(), SAMPLE)
    return grids.sample(x, origin, offsets, picked.columns, picked.starts)


def measure(z: Tensor, minus: Tensor, offsets: Array) -> Measures:
    """What `encode` needs to know of z − minus. It waits for no device."""
    return sample(z, minus, offsets), grids.largest(z, minus, offsets)


def encode(
    z: Tensor, minus: Tensor, offsets: Array, updates: Array, measures: Measures
) -> tuple[Payload, float]:
    """The payload, whose floats are its grids, and one over its typical grid."""
    differences, largest = transfer.fetch(*measures)
    starts = sampling(offsets.tobytes(), SAMPLE).starts
    chosen, typical = choose(updates, differences, largest, starts, offsets)
    if math.isnan(typical):
        require_finite(z - minus)
    symbols = grids.round_to(z, minus, offsets, chosen)
    return Payload(as_sparse(symbols) if z.shape[1] in _LISTED else symbols, chosen), 1 / typical


def add_decoded(into: Tensor, payload: Payload, offsets: Array) -> None:
    chosen = np.asarray(payload.floats)
    if chosen.shape[1] != len(offsets) - 1 or chosen.itemsize != into.element_size():
        raise MessageError(
            "a message's grids do not fit this model's tensors: all ranks must train one model "
            "with one compressor"
        )
    grids.add(into, payload.unpacked(), offsets, chosen)

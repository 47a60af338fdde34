"""Builds the payloads that do not come straight from a compressor."""

import math

import numpy as np
import torch
from torch import Tensor

from ...algorithms.lattice_control import sampling
from ...compressors.adaptive import SAMPLE, choose
from ...errors import MessageError
from ...kernels import grids, symbols, transfer
from ...kernels.portable import wide
from ...kernels.rounding import require_finite
from ...kernels.runtime import Array
from ...kernels.scattered import Rows
from ...wire import spans
from ...wire.messages import float_limit
from ...wire.payload import Payload

# For so many values, a list of the non-zero symbols is shorter than codes with a Huffman table.
_LISTED = range(64, 4096)

Measures = tuple[Array | Tensor, Array | Tensor]


def sample(x: Rows, origin: Tensor, offsets: Array) -> Array | Tensor:
    """Return some values of each tensor of x − origin, without waiting for a device."""
    picked = sampling(offsets.tobytes(), SAMPLE)
    return grids.sample(x, origin, offsets, picked.columns, picked.starts)


def measure(z: Tensor, minus: Tensor, offsets: Array) -> Measures:
    """Return what `on_grids` needs to know of z − minus, without waiting for a device."""
    return sample(z, minus, offsets), grids.largest(z, minus, offsets)


def on_grids(
    z: Tensor, minus: Tensor, offsets: Array, updates: Array, measures: Measures
) -> tuple[Payload, float]:
    """Round z − minus to grids that suit a sample of the updates, as ADC does by default.

    Return the payload, whose floats are its grids, and one over its typical grid.
    """
    differences, largest = transfer.fetch(*measures)
    starts = sampling(offsets.tobytes(), SAMPLE).starts
    chosen, typical = choose(updates, differences, largest, starts, offsets)
    if math.isnan(typical):
        require_finite(z - minus)
    rounded = grids.round_to(z, minus, offsets, chosen)
    listed = z.shape[1] in _LISTED
    return Payload(symbols.as_sparse(rounded) if listed else rounded, chosen), 1 / typical


def add_from_grids(into: Tensor, payload: Payload, offsets: Array) -> None:
    chosen = np.asarray(payload.floats)
    if chosen.shape[1] != len(offsets) - 1 or chosen.itemsize != into.element_size():
        raise MessageError(
            "a message's grids do not fit this model's tensors: all ranks must train one model "
            "with one compressor"
        )
    grids.add(into, payload.unpacked(), offsets, chosen)


def in_own_dtypes(payload: Payload, stretches: list[spans.Stretch], like: Tensor) -> Payload:
    """Make an uncompressed payload travel in the dtypes of its parameters."""
    if all(stretch.dtype == like.dtype for stretch in stretches):
        return payload
    assert payload.floats is not None
    narrowed = []
    for floats in map(torch.from_numpy, payload.floats):
        narrowed.append(spans.cut(floats, stretches))
        spans.paste(narrowed[-1], floats)  # The sender must hold what its neighbours get.
    return payload._replace(narrowed=narrowed)


def of_symbols(
    given: Tensor | tuple[Array, Array, Array],
    floats: Tensor | Array | None,
    shape: tuple[int, int],
    dtype: np.dtype[np.floating],
) -> Payload:
    """Check the arguments of `Nodes.send_symbols`, since the compiled coders trust them."""
    rows, size = shape
    checked: Array | symbols.Sparse | None = None
    if not isinstance(given, Tensor):
        checked = symbols.checked_sparse(*given, shape)
    elif given.shape == shape and not (given.is_floating_point() or given.is_complex()):
        checked = symbols.narrowed(given.to("cpu", torch.int64, copy=True).contiguous().numpy())
    if checked is None:
        raise ValueError(
            f"symbols must be an integer tensor of shape {shape}, or the integer arrays "
            "(starts, columns, values) of its non-zero entries, in order"
        )
    if floats is not None:
        floats = np.array(wide(floats).numpy() if isinstance(floats, Tensor) else floats, dtype)
        shaped = floats.ndim == 2 and len(floats) == rows and floats.shape[1] <= float_limit(size)
        if not (shaped and np.isfinite(floats).all()):
            raise ValueError(
                f"floats of shape {floats.shape} cannot be sent: pass {rows} rows of at most "
                f"{float_limit(size)}, all finite"
            )
    return Payload(checked, floats)

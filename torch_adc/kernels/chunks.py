"""Splits columns into chunks, so that the temporaries of the torch fallbacks stay small."""

from collections.abc import Iterator

from torch import Tensor

_CACHED = 1 << 16  # A dozen arrays of this many values fit in a CPU's L2 cache.
_PARTS = 24  # On a device every operation costs a launch, so there are only this many chunks.
_LEAST = 1 << 12


def chunks(rows: Tensor) -> Iterator[slice]:
    """Return slices of the last dimension. All but the last one are a multiple of 8 long."""
    size = rows.shape[-1]
    values = _CACHED if rows.is_cpu else max(rows.numel() // _PARTS, _LEAST)
    width = 8 * (values * size // max(8 * rows.numel(), 1) + 1)
    return (slice(start, min(start + width, size)) for start in range(0, size, width))

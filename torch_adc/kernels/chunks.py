"""Working on a few columns at a time, so that the torch twins' temporaries stay small."""

from collections.abc import Iterator

from torch import Tensor

_CACHED = 1 << 16  # values, of which a dozen arrays fit a CPU's second-level cache
_PARTS = 24  # on a device, where every operation costs a launch
_LEAST = 1 << 12


def chunks(rows: Tensor) -> Iterator[slice]:
    """Ranges of the last dimension. All but the last are a multiple of 8 long."""
    size = rows.shape[-1]
    values = _CACHED if rows.is_cpu else max(rows.numel() // _PARTS, _LEAST)
    width = 8 * (values * size // max(8 * rows.numel(), 1) + 1)
    return (slice(start, min(start + width, size)) for start in range(0, size, width))

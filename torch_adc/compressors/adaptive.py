"""Defines ADC's default compressor, and chooses the grid of each tensor for it.

The constants were chosen on quadratics, and on the validation split of the reference job.
"""

import math

import numpy as np

from ..kernels.runtime import Array, compiled
from .codec import fast_path_of
from .rounding import CompiledRounding, RandomRounding

GRID = 2.5  # The grid is this many times the RMS of the update, which costs about a bit a value.
# The grid stays between these multiples of the RMS difference that is waiting to be sent.
# This bounds the bytes of a node that makes no updates, and only follows its neighbours.
FINEST = 0.9
COARSEST = 1.3  # Above this, rounding errors never die out among nodes that have come to rest.
# A symbol counts at most this many grid steps. That sets the grid if changes are too sparse to show
# in the sample.
MOST_STEPS = 1024
SAMPLE = 256  # This many values of a tensor give its RMS to about 5%, and cost a device little.
SMALL = 64  # A tensor of fewer values gets a proportionally finer grid, which costs a few bytes.


class AdaptiveRounding(RandomRounding):
    """Rounds what `Nodes.gossip(keep_unsent=True)` returns to grids that follow the updates.

    Anything else is rounded as by `RandomRounding()`, which was ADC's default in release 0.2.0.
    """


fast_path_of(AdaptiveRounding)(CompiledRounding)


@compiled
def _rms(values: Array, unit: float) -> float:
    """Return the root mean square, summed in units of `unit` to avoid overflow and underflow."""
    total = 0.0
    for value in values:
        total += (value / unit) ** 2
    return unit * math.sqrt(total / len(values))


@compiled
def choose(
    updates: Array, differences: Array, largest: Array, starts: Array, offsets: Array
) -> tuple[Array, float]:
    """Return each node's grid for each tensor, and the geometric mean of those grids.

    The mean is NaN if a value is not finite.

    Args:
        updates, differences: samples of this step's update and of what is to be sent. Tensor t has
            their columns `starts[t]:starts[t + 1]`.
        largest: the magnitude of the largest difference in each whole tensor.
    """
    grids, least = np.ones_like(largest), np.finfo(largest.dtype).tiny
    logarithms = counted = 0.0
    for node in range(len(grids)):
        for t in range(grids.shape[1]):
            most, size = np.float64(largest[node, t]), offsets[t + 1] - offsets[t]
            if not most < np.inf:
                return grids, np.nan
            if most >= least:
                update = _rms(updates[node, starts[t] : starts[t + 1]], most)
                waiting = _rms(differences[node, starts[t] : starts[t + 1]], most)
                grid = min(max(FINEST * waiting, GRID * update), COARSEST * waiting, most)
                grid = max(grid * min(1.0, size / SMALL), most / MOST_STEPS, least)
                grids[node, t] = grid
                logarithms += size * math.log(grid)
                counted += size
    return grids, math.exp(logarithms / max(counted, 1.0))

"""Exchanges without compression the tensors that were overwritten, or are new to a link.

Their differences from the reference travel with the algorithm's next message on that link.
The argument `trails` has each local node's `Link.trail`, if the algorithm uses one.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...kernels.rounding import NotFinite
from ...parameters.vectors import Vectors
from ...wire import spans
from ...wire.spans import Span
from .state import LinkEnd


def take(vectors: Vectors, end: LinkEnd, trails: Tensor | None) -> list[Span]:
    """Return the differences that an end has to send, and add them to its reference."""
    if end.overwritten is None:
        return []
    exact = spans.cut(vectors.flat()[end.row] - end.reference, vectors.stretches(end.overwritten))
    for start, values in exact:
        if not values.isfinite().all():
            raise NotFinite(end.row, start + int((~values.isfinite()).nonzero()[0]))
    spans.add(exact, end.reference)
    if trails is not None:  # An overwrite must not look like velocity.
        trail, x = vectors.shaped(trails[end.row]), vectors.views(end.row)
        for tensor in np.flatnonzero(end.overwritten).tolist():
            trail[tensor].copy_(x[tensor])
    end.overwritten = None
    return exact


def apply(
    vectors: Vectors,
    end: LinkEnd,
    trails: Tensor | None,
    sent: Sequence[Span],
    heard: Sequence[Span],
) -> None:
    """Move the parameters, the reference and the trail by (heard − sent) / 2."""
    move = end.reference.new_zeros(len(end.reference))
    spans.add(sent, move)
    spans.add(heard, move.neg_())
    end.reference += move.mul_(0.5)
    vectors.flat()[end.row].add_(move)
    if trails is not None:
        trails[end.row] += move


def send_again(vectors: Vectors, end: LinkEnd, sent: Sequence[Span]) -> None:
    """Mark the tensors in `sent`, so that the end sends them uncompressed once more."""
    starts = vectors.offsets[:-1]
    for start, values in sent:
        end.mark_overwritten((start <= starts) & (starts < start + len(values)))

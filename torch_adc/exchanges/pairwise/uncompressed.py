"""Exchanges without compression the tensors that were overwritten, or are new to a link.

Their differences from the reference travel with the algorithm's next message on that link.
"""

from collections.abc import Sequence

import numpy as np

from ...kernels.rounding import NotFinite
from ...parameters.vectors import Vectors
from ...wire import spans
from ...wire.spans import Span
from .state import TRAIL, LinkEnd, PairwiseState


def take(state: PairwiseState, vectors: Vectors, end: LinkEnd) -> list[Span]:
    """Return the differences that an end has to send, and add them to its reference."""
    if end.overwritten is None:
        return []
    exact = spans.cut(vectors.flat()[end.row] - end.reference, vectors.stretches(end.overwritten))
    for start, values in exact:
        if not values.isfinite().all():
            raise NotFinite(end.row, start + int((~values.isfinite()).nonzero()[0]))
    spans.add(exact, end.reference)
    if TRAIL in state.memory:  # An overwrite must not look like velocity.
        trail, x = vectors.shaped(state.memory[TRAIL][end.row]), vectors.views(end.row)
        for tensor in np.flatnonzero(end.overwritten).tolist():
            trail[tensor].copy_(x[tensor])
    end.overwritten = None
    return exact


def apply(
    state: PairwiseState,
    vectors: Vectors,
    end: LinkEnd,
    sent: Sequence[Span],
    heard: Sequence[Span],
) -> None:
    """Move the parameters, the reference and the trail by (heard − sent) / 2."""
    move = end.reference.new_zeros(len(end.reference))
    spans.add(sent, move)
    spans.add(heard, move.neg_())
    end.reference += move.mul_(0.5)
    vectors.flat()[end.row].add_(move)
    if TRAIL in state.memory:
        state.memory[TRAIL][end.row] += move


def send_again(vectors: Vectors, end: LinkEnd, sent: Sequence[Span]) -> None:
    """Mark the tensors in `sent`, so that the end sends them uncompressed once more."""
    starts = vectors.offsets[:-1]
    for start, values in sent:
        end.mark_overwritten((start <= starts) & (starts < start + len(values)))

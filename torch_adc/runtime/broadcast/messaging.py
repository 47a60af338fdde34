"""From what a rule sends to the payload of a round, and back."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...algorithms.nodes import Message
from ...compressors import Identity
from ...compressors.adaptive import AdaptiveRounding
from ...compressors.codec import Codec
from ...kernels import noise, symbols
from ...kernels.portable import wide
from ...kernels.runtime import Array
from ...wire import spans
from ...wire.messages import float_limit
from ...wire.payload import Payload
from ..parameters.edits import Edits
from ..parameters.vectors import Vectors
from ..phases import phase
from ..state import RuleState, no_peak
from . import adapting
from .rounds import Delivery, Rounds


def send(
    state: RuleState,
    vectors: Vectors,
    channel: Rounds,
    edits: Edits,
    codec: Codec,
    z: Tensor,
    minus: Tensor | None,
    gain: float,
) -> None:
    """Compress gain·(z − minus), and start the round."""
    uncompressed = type(codec.compressor) is Identity
    state.sends_differences = minus is not None and not uncompressed
    exact = None
    with phase("compress"):
        if minus is not None and not uncompressed:
            exact, minus = _take_out_jumps(state, vectors, edits, z, minus)
        local = channel.neighborhood.local
        keys = noise.keys(state.seed, local.start, len(local), channel.sequence)
        payload = codec.encode(z, minus, gain, keys)
        if exact:
            payload = payload._replace(exact=exact)
        if uncompressed:
            payload = _in_own_dtypes(payload, vectors, z.dtype)
    _start(state, vectors, channel, payload, gain)
    jump = gain * max((float(p.values.abs().max()) for row in exact or () for p in row), default=0)
    state.peak = partial(_peak, codec, payload, state.estimates, vectors.shape[0], jump)


def send_on_grids(
    state: RuleState,
    vectors: Vectors,
    channel: Rounds,
    edits: Edits,
    z: Tensor,
    minus: Tensor,
    updates: Array | Tensor,
) -> None:
    """Round z − minus to grids that follow a sample of the updates, and start the round."""
    offsets, state.sends_differences = vectors.offsets, True
    with phase("compress"):
        sampled, differences, largest = edits.fetch(updates, *adapting.measure(z, minus, offsets))
        exact, minus = _take_out_jumps(state, vectors, edits, z, minus)
        measures = adapting.measure(z, minus, offsets) if exact else (differences, largest)
        payload, amplification = adapting.encode(z, minus, offsets, sampled, measures)
    _start(state, vectors, channel, payload._replace(exact=exact), amplification)
    state.peak = payload.peak


def _take_out_jumps(
    state: RuleState, vectors: Vectors, edits: Edits, z: Tensor, minus: Tensor
) -> tuple[list[list[spans.Span]] | None, Tensor]:
    """The parts of z − minus that bypass the compressor, if any, and `minus` with those added."""
    if (jumps := edits.jumps()) is not None:
        state.note_jumps(jumps)
    if state.jumps is None:
        return None, minus
    exact: list[list[spans.Span]] = [[] for _ in range(len(z))]
    minus = minus.clone()
    for row in np.flatnonzero(state.jumps.any(1)).tolist():
        exact[row] = spans.cut(z[row] - minus[row], vectors.stretches(state.jumps[row]))
        spans.add(exact[row], minus[row])
    return exact, minus


def _peak(codec: Codec, payload: Payload, held: Tensor, rows: int, jump: float) -> float:
    return max(codec.peak(payload, held[:rows]), jump)


def _in_own_dtypes(payload: Payload, vectors: Vectors, working: torch.dtype) -> Payload:
    """Uncompressed values travel in their parameters' dtypes."""
    stretches = vectors.stretches()
    if all(stretch.dtype == working for stretch in stretches):
        return payload
    assert payload.floats is not None
    narrowed = []
    for floats in map(torch.from_numpy, payload.floats):
        narrowed.append(spans.cut(floats, stretches))
        spans.paste(narrowed[-1], floats)  # the sender must hold what its neighbours get
    return payload._replace(narrowed=narrowed)


def send_symbols(
    state: RuleState,
    vectors: Vectors,
    channel: Rounds,
    given: Tensor | tuple[Array, Array, Array],
    floats: Tensor | Array | None,
    amplification: float,
) -> None:
    """Start a round of a rule's own symbols. The compiled coders trust them, so check them."""
    rows, size = vectors.shape
    checked: Array | symbols.Sparse | None = None
    if not isinstance(given, Tensor):
        checked = symbols.checked_sparse(*given, vectors.shape)
    elif given.shape == vectors.shape and not (given.is_floating_point() or given.is_complex()):
        checked = symbols.narrowed(given.to("cpu", torch.int64, copy=True).contiguous().numpy())
    if checked is None:
        raise ValueError(
            f"symbols must be an integer tensor of shape {vectors.shape}, or the integer arrays "
            "(starts, columns, values) of its non-zero entries, in order"
        )
    if floats is not None:
        floats = wide(floats).numpy() if isinstance(floats, Tensor) else floats
        floats = np.array(floats, channel.neighborhood.weights.values.dtype)
        shaped = floats.ndim == 2 and len(floats) == rows and floats.shape[1] <= float_limit(size)
        if not (shaped and np.isfinite(floats).all()):
            raise ValueError(
                f"floats of shape {floats.shape} cannot be sent: pass {rows} rows of at most "
                f"{float_limit(size)}, all finite"
            )
    payload = Payload(checked, floats)
    _start(state, vectors, channel, payload, amplification)
    state.peak, state.sends_differences = payload.peak, False


def _start(
    state: RuleState, vectors: Vectors, channel: Rounds, payload: Payload, amplification: float
) -> None:
    if channel.outbox:
        raise RuntimeError("a message is still in flight: call receive() before send()")
    channel.send(payload, vectors.shape[1], vectors.nbytes)
    state.amplification, state.jumps = amplification, None


def _end(channel: Rounds) -> Delivery:
    if not channel.outbox:
        raise RuntimeError("nothing was sent: call receive() only if nodes.in_flight")
    return channel.receive()


def add_received(
    state: RuleState,
    vectors: Vectors,
    channel: Rounds,
    codec: Codec,
    into: Tensor,
    jumps_into: Tensor,
) -> None:
    """End the round, and add what it carried to held tensors."""
    delivery = _end(channel)
    if into is state.estimates:
        state.peak = no_peak  # lets go of the symbols before the next ones are made
    with phase("decompress"):
        while delivery:
            rows, payload = delivery.pop(0)
            for row, parts in enumerate(payload.exact or (), rows.start):
                if parts:
                    spans.add(parts, jumps_into[row])
            if payload.floats is not None and isinstance(codec.compressor, AdaptiveRounding):
                adapting.add_decoded(into[rows], payload, vectors.offsets)
            else:
                codec.add_decoded(into[rows], payload)


def receive_symbols(state: RuleState, channel: Rounds) -> list[Message]:
    delivery, state.peak = _end(channel), no_peak
    return [
        Message(
            rows,
            symbols.as_sparse(payload.unpacked()),
            None if payload.floats is None else np.asarray(payload.floats),
        )
        for rows, payload in delivery
    ]

"""Defines LowRankADC, the pairwise algorithm that keeps to a budget of bytes.

In `speak`, a node describes the difference that it wants to send, has `compressors.sketch`
approximate it, and sends as much of the result as it can afford. In `hear`, it applies the turn's
two messages. `_State` lists everything that lasts from one call to the next.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..compressors import sketch
from ..errors import MessageError
from ..kernels import terms
from ..kernels.runtime import Array
from ..kernels.terms import DeviceSymbols, Target, Terms
from ..kernels.tiles import Tiling
from ..kernels.whitening import whitened, whitening_blocks
from ..settings import integer, number
from .links import Link, LinkAlgorithm
from .lowrank_budget import Budget, cached_budget
from .lowrank_tuning import Tuning

_WARNING_PERIOD = 50  # The user is warned if turns are more than this many steps apart.


class LowRankADC(LinkAlgorithm):
    """Average parameters with one neighbour at a time, in low-rank messages of a chosen size.

    This is the recommended algorithm for sparse graphs and skewed data. Both ends of a link
    keep a *reference* r, which is the model that they have agreed on so far. In the link's *turn*,
    nodes i and j each send a compressed difference q from their parameters x. Both apply the two
    messages `delay` steps later:

        q_i = C(x_i + λ v_i − r)
        x_i ← x_i + (q_j − q_i) / 2
        r ← r + (q_i + q_j) / 2

    C approximates each matrix by a few outer products of vectors of −1, 0 and 1. What it leaves out
    stays in x − r for a later turn. v is the node's recent change per step, and λ is a lookahead of
    a few steps. Nodes also apply outer momentum, which costs no bytes: they repeat the recent
    changes of r, with the singular values of each matrix evened out. If a tensor's updates
    oscillate, the node sends a moving average of that tensor instead.

    Args:
        ratio: sets the budget. All that a node sends, headers included, is at most two float32
            models a step divided by `ratio`, whatever its number of neighbours. Ring all-reduce
            approaches two models a step on many nodes. On two nodes it sends one model a step, so
            there `ratio=300` sends 150 times fewer bytes than all-reduce.
        delay: the number of steps that a message has to arrive. A node waits only for a message
            that takes longer. Raise it no more than you must, because late messages cost accuracy.
            A swarm measures the delay for itself.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import LowRankADC
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(200, 200)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=LowRankADC())
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item()) for node in nodes]
        [1, 1, 2, 2]
        >>> optimizer.stats().compression_ratio > 300
        True

    This algorithm is the project's own, and the convergence theorems of ADC-DGD do not cover it.
    """

    def __init__(self, ratio: float = 300, delay: int = 1) -> None:
        self.ratio = number("ratio", ratio, low=1, closed=True)
        self.delay = integer("delay", delay, 0)
        self._tuning = Tuning(self.ratio, self.delay)

    def period(self, shapes: Sequence[torch.Size], matchings: int) -> int:
        affordable = cached_budget(tuple(shapes), self.ratio, self._tuning.high_bandwidth).period
        period = max(affordable, self._tuning.shortest_period(matchings))
        if period > _WARNING_PERIOD:
            warnings.warn(
                f"at ratio={self.ratio:g}, so small a model can afford a message only every "
                f"{period} steps, and its nodes will drift apart: lower the ratio, or use ADC",
                stacklevel=1,
            )
        return period

    def speak(self, link: Link) -> None:
        state, tuning = _State(link), Tuning(self.ratio, link.delay)
        x, smoothing, budget = link.x, link.smoothing, self._budget(link)
        if np.isinf(smoothing).any():
            link.refuse(int(smoothing.argmax()))
        idle_flags = self._correct_drift(link, state, smoothing) if tuning.high_bandwidth else []

        # Describe what there is to send.
        trail = state.current_trail(needed=tuning.uses_trail or bool(smoothing.any()))
        in_flight, error = state.in_flight if tuning.late else (), state.compression_error
        lookaheads, gains = tuning.lookaheads_and_gains(1 - error, smoothing, link.elapsed)
        difference = sketch.Difference(x, link.reference, trail, in_flight, lookaheads, gains)

        # Compress it into as many terms as the budget should cover, and send those that it does.
        counts = budget.plan(state.accounts, state.unassigned, state.credit, link.elapsed)
        compressed, on_device = sketch.compress(
            difference, budget.tiling, counts, link.generator, tuning.high_bandwidth
        )
        for each in compressed:
            if math.isnan(each.captured):
                link.refuse(each.tensor)
            error[each.tensor] = 1 - each.captured
        parts = _send_within_budget(link, state, compressed, idle_flags)

        # Account for what was sent.
        for t, average in enumerate(trail):
            average.lerp_(x[t], tuning.trail_weight(link.elapsed, float(smoothing[t])))
        if in_flight:
            # The node subtracts a part of q / 2 at once. The rest stays in x until the reply
            # comes, and is recorded so that later turns do not send it again.
            early = tuning.early / 2
            targets = [Target(link.reference, 0.5), Target(x, -early), Target(trail, -early)]
            targets.append(Target(in_flight, 0.5 - early))
        else:
            # This turn ends before the node speaks again, so r can hold all of q until then.
            targets = [Target(link.reference, 1)]
        mine = sketch.unpack(parts, budget.tiling, x[0])
        terms.add(budget.tiling, targets, mine, None, on_device)
        state.keep_sent_terms(mine, on_device)

    def hear(self, link: Link, sent: Sequence[Array], heard: Sequence[Array]) -> None:
        state, tuning = _State(link), Tuning(self.ratio, link.delay)
        x, tiling = link.x, self._budget(link).tiling
        mine, on_device = state.sent_terms(sent, tiling)
        theirs = sketch.unpack(heard[: sketch.PARTS], tiling, x[0])
        active = ~(_idle_tensors(sent, len(x)) | _idle_tensors(heard, len(x)))
        self._apply_outer_momentum(link, state)

        # Each target gets these multiples of the two messages, less what `speak` has applied.
        early = tuning.early / 2 if tuning.late else 0
        targets = [
            Target(x, early - 0.5, 0.5),
            Target(link.reference, 0 if tuning.late else -0.5, 0.5),
            Target(state.outer_momentum, 0.5, 0.5),
        ]
        if tuning.uses_trail or link.smoothing.any():
            targets.append(Target(link.trail, early - 0.5, 0.5))
        if tuning.late:
            targets.append(Target(state.in_flight, early - 0.5))
        if tuning.high_bandwidth and mine and theirs and active.any():
            gain = tuning.drift_gain(link.interval)
            drift = Target(state.drift, -gain, gain)
            if active.all():
                targets.append(drift)
            else:
                terms.add(tiling, [drift], mine.only(active), theirs.only(active), on_device)
        terms.add(tiling, targets, mine, theirs, on_device)

    def _budget(self, link: Link) -> Budget:
        shapes = tuple(each.shape for each in link.x)
        return cached_budget(shapes, self.ratio, self._tuning.high_bandwidth)

    def _apply_outer_momentum(self, link: Link, state: "_State") -> None:
        """Move the reference along its whitened outer momentum, and the trained parameters too.

        Whitening is not linear, so the two copies of the reference stay equal only if both ends
        whiten the same buffer. That is why this is part of `hear`, which neither end ever skips.
        The schedule follows the job's step, so that all of a node's links apply their momentum
        together. Otherwise x would jump away from one of its references.
        """
        x, momentum, rates, tuning = link.x, state.outer_momentum, link.rates, self._tuning
        last_turn, waited = state.last_turn, state.steps_since_momentum
        waited += link.interval
        groups = whitening_blocks(tuple(each.shape for each in x)).groups(x[0])
        for t in np.flatnonzero(tuning.momentum_is_due(len(x), last_turn[0], link.step)).tolist():
            fraction = tuning.momentum_fraction(waited[t])
            length, waited[t] = tuning.momentum_gain * fraction, 0
            own_length = length * tuning.node_momentum_share(float(link.smoothing[t]))
            for group in groups[t]:
                move = whitened(group.view(momentum).to(x[t].dtype))
                group.view(link.reference).add_(move, alpha=length)
                if rates[t]:
                    group.view(x).add_(move, alpha=own_length / link.degree)
            momentum[t].mul_(1 - fraction)
        last_turn[0] = link.step

    def _correct_drift(self, link: Link, state: "_State", smoothing: Array) -> list[Array]:
        """Add the drift correction to x, and return the message part that flags idle tensors.

        The correction shrinks with the learning rate. The corrections of a link's two ends must
        cancel, but a node applies none to a tensor that its optimizer leaves alone. The neighbour's
        correction would then undo the neighbour's own updates. So the message flags idle tensors,
        if there are any, and neither end corrects drift in those. Smoothed tensors are flagged too,
        because their correction would come too late.
        """
        x, rates, steps, before = link.x, link.rates, link.elapsed, state.previous_rates
        for t, drift in enumerate(state.drift):
            slowing = rates[t] / before[t] if rates[t] < before[t] else float(rates[t] > 0)
            x[t].add_(drift.mul_(slowing * self._tuning.drift_decay(steps)), alpha=steps)
        before[:] = rates
        pause = state.drift_pause
        pause[:] = self._tuning.drift_pause(pause, (rates == 0) | (smoothing > 0), steps)
        return [(pause > 0).astype(np.int16)] if pause.any() else []


def _send_within_budget(
    link: Link, state: "_State", compressed: list[sketch.TensorTerms], idle_flags: list[Array]
) -> list[Array]:
    """Send as many of the terms as the node's credit covers, and return them as packed.

    A message's size is known only once it is entropy coded. `Budget.plan` overestimates it, so the
    first attempt nearly always fits. An empty message is sent whatever it costs.
    """
    credit, unassigned = state.credit, state.unassigned
    while True:
        parts = sketch.pack(compressed, len(link.x))
        cost = link.send(parts + idle_flags, limit=credit[0]) if parts else link.send([])
        if cost is not None:
            credit -= cost
            unassigned -= cost
            return parts
        compressed = sketch.shortened(compressed)


def _idle_tensors(parts: Sequence[Array], tensors: int) -> Array:
    """Return a mask of the tensors for which a message's sender has paused drift correction."""
    flags, *others = parts[sketch.PARTS :] or [np.zeros(tensors)]
    if others or len(flags) != tensors:
        raise MessageError(
            "a message's list of idle tensors does not fit this model. It changed nothing; resume "
            "every rank from one checkpoint."
        )
    return flags.astype(bool)


class _State:
    """Names the state that LowRankADC keeps in a `Link`. Change its values in place.

    Each buffer is allocated as zeros when it is first read, so read only those that the settings
    need. The strings are keys in checkpoints, and must keep their spelling.
    """

    def __init__(self, link: Link) -> None:
        self._link, self._tensors = link, len(link.x)

    # The node's links share the following state.

    @property
    def credit(self) -> Array:
        """Return one number: the bytes that the node has earned and not yet sent."""
        return self._link.scalars("credit", 1)

    @property
    def unassigned(self) -> Array:
        """Return one number: the part of the credit that is in no link's accounts."""
        return self._link.scalars("unassigned", 1)

    @property
    def compression_error(self) -> Array:
        """Return the fraction of each tensor's squared difference that was last left unsent."""
        return self._link.scalars("missed", self._tensors)

    @property
    def in_flight(self) -> Sequence[Tensor]:
        """Return what late messages have carried away, and `hear` has yet to subtract from x."""
        return self._link.memory("kept")

    @property
    def drift(self) -> Sequence[Tensor]:
        """Return the correction per step, a decaying sum of how neighbours have pulled the node."""
        return self._link.memory("drift")

    @property
    def drift_pause(self) -> Array:
        """Return the number of steps until each tensor's drift is corrected again, or 0."""
        return self._link.scalars("rest", self._tensors)

    @property
    def previous_rates(self) -> Array:
        """Return each tensor's learning rate at the node's previous turn."""
        return self._link.scalars("rates", self._tensors)

    def current_trail(self, needed: bool) -> Sequence[Tensor]:
        """Return the moving average of x if this turn needs it, and otherwise no tensors.

        The delay and the smoothing vary, so the average may be needed again after turns that did
        not update it. It then restarts from x.
        """
        stale = self._link.scalars("trail left", 1)
        if needed and stale[0]:
            for average, x in zip(self._link.trail, self._link.x, strict=True):
                average.copy_(x)
        stale[0] = not needed
        return self._link.trail if needed else ()

    # Each link has its own copy of the following state.

    @property
    def accounts(self) -> Array:
        """Return the bytes that this link has saved up for each tensor."""
        return self._link.scalars("accounts", self._tensors, per_link=True)

    @property
    def outer_momentum(self) -> Sequence[Tensor]:
        """Return the changes of the reference that have yet to be repeated.

        Both ends round this buffer alike, so bfloat16 is enough for a float32 model.
        """
        dtype = torch.bfloat16 if self._link.x[0].dtype == torch.float32 else None
        return self._link.memory("moves", dtype, per_link=True)

    @property
    def steps_since_momentum(self) -> Array:
        """Return the number of steps since outer momentum was last applied to each tensor."""
        return self._link.scalars("waited", self._tensors, per_link=True)

    @property
    def last_turn(self) -> Array:
        """Return one number: the step at which the link's last completed turn began."""
        return self._link.scalars("heard at", 1, per_link=True)

    # The following lasts from a turn's `speak` to its `hear`, and is not checkpointed.

    def keep_sent_terms(self, sent: Terms | None, on_device: DeviceSymbols | None) -> None:
        """Keep the unpacked message for `hear`, without the symbols that `hear` is given anyway."""
        if sent:
            self._link.memo["sent"] = sent._replace(symbols=np.empty(0, np.int16)), on_device

    def sent_terms(
        self, sent: Sequence[Array], tiling: Tiling
    ) -> tuple[Terms | None, DeviceSymbols | None]:
        """Return the terms that this end sent. They are unpacked again only after a resume."""
        if "sent" not in self._link.memo:
            return sketch.unpack(sent[: sketch.PARTS], tiling, self._link.x[0]), None
        kept, on_device = self._link.memo["sent"]
        return kept._replace(symbols=sent[sketch.PARTS - 1]), on_device

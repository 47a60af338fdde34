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
from ..kernels.terms import Target
from ..kernels.tiles import Patch
from ..settings import integer, number
from .levelling import blocks, levelled
from .links import Link, LinkAlgorithm
from .lowrank_budget import Budget, budget
from .lowrank_tuning import Tuning

_SLUGGISH = 50  # steps between turns that are worth a warning
_TERMS = 3  # parts of a message that hold its terms. A fourth may follow.


class LowRankADC(LinkAlgorithm):
    """Pairwise gossip in low-rank steps, within a budget of bytes.

    Each link has a reference r. In its turn both ends send q, and `delay` steps later both move:

        q_i = C(x_i + λ v_i − r)
        x_i ← x_i + (q_j − q_i) / 2
        r ← r + (q_i + q_j) / 2

    C keeps a few products of vectors of −1, 0 and 1, and what it leaves out stays in x − r for a
    later turn. v is the node's velocity, and λ a few steps. Nodes also coast along the moves of
    r, with their spectrum levelled: outer momentum at no cost in bytes. Of a tensor whose updates
    oscillate, a node sends a moving average instead. docs/algorithms.md has the details.

    Args:
        ratio: all that a node sends, headers included, is at most two float32 models a step
            divided by this, whatever its number of neighbours. Two models a step is what ring
            all-reduce sends.
        delay: the steps that a message has to arrive. A link that is quicker costs no waiting.
            Raise it no more than you must, as late messages cost accuracy. A swarm measures it.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import LowRankADC
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(200, 200)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=LowRankADC())
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # the optimum is their mean, 1.5
        ...     optimizer.step()
        >>> [round(node[0].mean().item()) for node in nodes]
        [1, 1, 2, 2]
        >>> optimizer.stats().compression_ratio > 300
        True

    This project's own rule. ADC-DGD's theorems do not cover it.
    """

    def __init__(self, ratio: float = 300, delay: int = 1) -> None:
        self.ratio = number("ratio", ratio, low=1, closed=True)
        self.delay = integer("delay", delay, 0)
        self._tuning = Tuning(self.ratio, self.delay)

    def period(self, shapes: Sequence[torch.Size], matchings: int) -> int:
        affordable = budget(tuple(shapes), self.ratio, self._tuning.rich).period
        period = max(affordable, self._tuning.shortest_period(matchings))
        if period > _SLUGGISH:
            warnings.warn(
                f"at ratio={self.ratio:g}, so small a model can afford a message only every "
                f"{period} steps, and its nodes will drift apart: lower the ratio, or use ADC",
                stacklevel=1,
            )
        return period

    def speak(self, link: Link) -> None:
        tuning, x, reference = Tuning(self.ratio, link.delay), link.x, link.reference
        smoothing = link.smoothing
        if np.isinf(smoothing).any():
            link.refuse(int(smoothing.argmax()))
        notes = self._drift(link) if tuning.rich else []
        trail = _resumed_trail(link, tuning.trails or bool(smoothing.any()))
        kept = link.memory("kept") if tuning.late else ()
        missed = link.scalars("missed", len(x))
        leads, gains = tuning.leads_and_gains(1 - missed, smoothing, link.elapsed)

        def difference(patch: Patch, out: Tensor) -> None:
            ahead, t = patch.of(x), patch.tensor
            if leads[t]:
                ahead = torch.lerp(ahead, patch.of(trail), -leads[t], out=out)
            torch.sub(ahead, patch.of(reference), out=out)
            if kept:
                out.sub_(patch.of(kept))
            if gains[t] != 1:
                out.mul_(gains[t])

        parts, tiling = self._send(link, difference, missed, notes), self._budget(x).tiling
        for t, behind in enumerate(trail):
            behind.lerp_(x[t], tuning.caught_up(link.elapsed, float(smoothing[t])))
        # A prompt q has landed before the node next speaks, so r can hold all of it.
        targets = [Target(reference, 0.5 if kept else 1)]
        if kept:
            # A part of q / 2 is given up ahead of time. The rest shows, but is not sent again.
            early = tuning.early / 2
            targets += Target(x, -early), Target(trail, -early), Target(kept, 0.5 - early)
        terms.add(tiling, targets, sketch.unpack(parts, tiling, x[0]), None, link.memo["aboard"])

    def hear(self, link: Link, sent: Sequence[Array], heard: Sequence[Array]) -> None:
        tuning, x, tiling = Tuning(self.ratio, link.delay), link.x, self._budget(link.x).tiling
        mine, theirs = (sketch.unpack(parts[:_TERMS], tiling, x[0]) for parts in (sent, heard))
        shared = ~(_idle(sent, len(x)) | _idle(heard, len(x)))
        self._coast(link)
        early = tuning.early / 2 if tuning.late else 0
        targets = [
            Target(x, early - 0.5, 0.5),
            Target(link.reference, 0 if tuning.late else -0.5, 0.5),
            Target(_moves(link), 0.5, 0.5),
        ]
        if tuning.trails or link.smoothing.any():
            targets.append(Target(link.trail, early - 0.5, 0.5))
        if tuning.late:
            targets.append(Target(link.memory("kept"), early - 0.5))
        aboard = link.memo.get("aboard")
        if tuning.rich and mine and theirs and shared.any():
            gain = tuning.drift_gain(link.interval)
            drift = Target(link.memory("drift"), -gain, gain)
            if shared.all():
                targets.append(drift)
            else:
                some = (each._replace(counts=each.counts * shared) for each in (mine, theirs))
                terms.add(tiling, [drift], next(some), next(some), aboard)
        terms.add(tiling, targets, mine, theirs, aboard)

    def _coast(self, link: Link) -> None:
        """Make a part of the reference's moves again, unless the optimizer left a parameter alone.

        Levelling is not linear, so the references stay equal only if both ends do this with the
        same moves. Hence it follows hearing, which neither end ever skips. It goes by the job's
        step so that a node's links do it together: or else x would leap away from one reference.
        """
        x, moves, rates = link.x, _moves(link), link.rates
        last = link.scalars("heard at", 1, per_link=True)
        waited = link.scalars("waited", len(x), per_link=True)
        waited += link.interval
        patches = blocks(tuple(each.shape for each in x)).patches(x[0])
        for t in np.flatnonzero(self._tuning.coasts(len(x), last[0], link.step)).tolist():
            part = self._tuning.coasted(waited[t])
            length, waited[t] = self._tuning.push * part, 0
            own_length = length * self._tuning.own_push(float(link.smoothing[t]))
            for patch in patches[t]:
                move = levelled(patch.of(moves).to(x[t].dtype))
                patch.of(link.reference).add_(move, alpha=length)
                if rates[t]:
                    patch.of(x).add_(move, alpha=own_length / link.degree)
            moves[t].mul_(1 - part)
        last[0] = link.step

    def _drift(self, link: Link) -> list[Array]:
        """Go on the way that the neighbours have pulled, and slow down with the learning rate.

        The two ends' drifts must cancel, but a node does not drift in a tensor that it leaves
        alone. The neighbour's drift would then undo its own updates. So this returns, as further
        parts for the message, which tensors are idle, and neither end corrects drift in those.
        Smoothed tensors are listed too, as their drift would come too late.
        """
        x, rates, steps = link.x, link.rates, link.elapsed
        before = link.scalars("rates", len(x))
        for t, drift in enumerate(link.memory("drift")):
            slowing = rates[t] / before[t] if rates[t] < before[t] else float(rates[t] > 0)
            x[t].add_(drift.mul_(slowing * self._tuning.drift_left(steps)), alpha=steps)
        before[:] = rates
        rest = link.scalars("rest", len(x))
        rest[:] = self._tuning.rest(rest, (rates == 0) | (link.smoothing > 0), steps)
        return [(rest > 0).astype(np.int16)] if rest.any() else []

    def _budget(self, x: Sequence[Tensor]) -> Budget:
        return budget(tuple(each.shape for each in x), self.ratio, self._tuning.rich)

    def _send(
        self, link: Link, difference: sketch.Writer, missed: Array, notes: list[Array]
    ) -> list[Array]:
        """Compress as finely as the budget allows. Returns the terms that left."""
        x, credit, unassigned = link.x, link.scalars("credit", 1), link.scalars("unassigned", 1)
        means = self._budget(x)
        counts = means.plan(
            link.scalars("accounts", len(x), per_link=True), unassigned, credit, link.elapsed
        )
        pieces, link.memo["aboard"] = sketch.compress(
            means.tiling, x[0], counts, difference, link.generator, self._tuning.rich
        )
        for piece in pieces:
            if math.isnan(piece.captured):
                link.refuse(piece.tensor)
            missed[piece.tensor] = 1 - piece.captured
        while True:
            parts = sketch.pack(pieces, len(x))
            cost = link.send(parts + notes, credit[0]) if parts else link.send([])
            if cost is not None:
                credit -= cost
                unassigned -= cost
                return parts
            pieces = sketch.shortened(pieces)


def _idle(parts: Sequence[Array], tensors: int) -> Array:
    """Whether the sender of a message has left each tensor alone of late."""
    flags, *others = parts[_TERMS:] or [np.zeros(tensors)]
    if others or len(flags) != tensors:
        raise MessageError(
            "a message's list of idle tensors does not fit this model. It changed nothing; resume "
            "every rank from one checkpoint."
        )
    return flags.astype(bool)


def _moves(link: Link) -> Sequence[Tensor]:
    """Of the reference, yet to be made again. Both ends round them alike, so 16 bits will do."""
    coarse = link.x[0].dtype == torch.float32
    return link.memory("moves", torch.bfloat16 if coarse else None, per_link=True)


def _resumed_trail(link: Link, needed: bool) -> Sequence[Tensor]:
    """Delay and smoothing vary, so a trail may be needed again after it was left far behind."""
    left = link.scalars("trail left", 1)
    for behind, x in zip(link.trail, link.x, strict=True) if needed and left[0] else ():
        behind.copy_(x)
    left[0] = not needed
    return link.trail if needed else ()

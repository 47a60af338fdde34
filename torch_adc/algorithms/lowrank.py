import math
import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..compressors import sketch
from ..kernels.runtime import Array
from ..settings import integer, number
from .levelling import levelled
from .links import Link, LinkAlgorithm
from .lowrank_budget import Budget, budget
from .lowrank_tuning import Tuning

_SLUGGISH = 50  # steps between turns that are worth a warning


class LowRankADC(LinkAlgorithm):
    """Pairwise gossip in low-rank steps, within a budget of bytes.

    Each link has a reference r. In its turn both ends send q, and `delay` steps later both move:

        q_i = C(x_i + λ v_i − r)
        x_i ← x_i + (q_j − q_i) / 2
        r ← r + (q_i + q_j) / 2

    C keeps a few products of vectors of −1, 0 and 1, and what it leaves out stays in x − r for a
    later turn. v is the node's velocity, and λ a few steps. Nodes also coast along the moves of
    r, with their spectrum levelled: outer momentum at no cost in bytes. docs/algorithms.md has the
    details.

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
        period = max(self._budget(shapes).period, self._tuning.shortest_period(matchings))
        if period > _SLUGGISH:
            warnings.warn(
                f"at ratio={self.ratio:g}, so small a model can afford a message only every "
                f"{period} steps, and its nodes will drift apart: lower the ratio, or use ADC",
                stacklevel=1,
            )
        return period

    def speak(self, link: Link) -> None:
        tuning, x, reference = Tuning(self.ratio, link.delay), link.x, link.reference
        if tuning.rich:
            self._drift(link)
        trail = _resumed_trail(link, tuning.trails)
        kept = link.memory("kept") if tuning.late else ()
        missed = link.scalars("missed", len(x))
        leads, gains = tuning.leads_and_gains(1 - missed, link.elapsed)

        def difference(t: int, out: Tensor) -> None:
            ahead = torch.lerp(x[t], trail[t], -leads[t], out=out) if trail else x[t]
            torch.sub(ahead, reference[t], out=out)
            if kept:
                out.sub_(kept[t]).mul_(gains[t])

        parts = self._send(link, difference, missed)
        for t, behind in enumerate(trail):
            behind.lerp_(x[t], tuning.caught_up(link.elapsed))
        for t, product in sketch.unpack(parts, x).items():
            q = torch.mm(*product).view_as(x[t])
            # A prompt q has landed before the node next speaks, so r can hold all of it.
            reference[t].add_(q, alpha=0.5 if kept else 1)
            if kept:
                _set_aside(q, tuning.early, x[t], trail[t], kept[t])

    def hear(self, link: Link, sent: Sequence[Array], heard: Sequence[Array]) -> None:
        tuning, x, reference = Tuning(self.ratio, link.delay), link.x, link.reference
        mine, theirs = sketch.unpack(sent, x), sketch.unpack(heard, x)
        self._coast(link)
        trail = link.trail if tuning.trails else ()
        kept = link.memory("kept") if tuning.late else ()
        drift = link.memory("drift") if tuning.rich else ()
        moves = link.memory("moves", per_link=True)
        for t in sorted(mine.keys() | theirs.keys()):
            own, other = (
                torch.mm(*each[t]).view_as(x[t]) if t in each else torch.zeros_like(x[t])
                for each in (mine, theirs)
            )
            moves[t].add_(own + other, alpha=0.5)
            gap = other - own
            x[t].add_(gap, alpha=0.5)
            reference[t].add_(other if kept else gap, alpha=0.5)
            if trail:
                trail[t].add_(gap, alpha=0.5)
            if drift:
                drift[t].add_(gap, alpha=tuning.drift_gain(link.interval))
            if kept:
                _set_aside(own.neg_(), tuning.early, x[t], trail[t], kept[t])

    def _coast(self, link: Link) -> None:
        """Make a part of the reference's moves again, unless the optimizer left a parameter alone.

        Levelling is not linear, so the references stay equal only if both ends do this with the
        same moves. Hence it follows hearing, which neither end ever skips.
        """
        part, rates = self._tuning.coasted(link.interval), link.rates
        length = self._tuning.push * part
        for t, moves in enumerate(link.memory("moves", per_link=True)):
            move = levelled(moves)
            link.reference[t].add_(move, alpha=length)
            if rates[t]:
                link.x[t].add_(move, alpha=length / link.degree)
            moves.mul_(1 - part)

    def _drift(self, link: Link) -> None:
        """Go on the way that the neighbours have pulled, and slow down with the learning rate."""
        x, rates, steps = link.x, link.rates, link.elapsed
        before = link.scalars("rates", len(x))
        for t, drift in enumerate(link.memory("drift")):
            slowing = rates[t] / before[t] if rates[t] < before[t] else float(rates[t] > 0)
            x[t].add_(drift.mul_(slowing * self._tuning.drift_left(steps)), alpha=steps)
        before[:] = rates

    def _budget(self, shapes: Iterable[torch.Size]) -> Budget:
        return budget(tuple(shapes), self.ratio, self._tuning.rich)

    def _send(self, link: Link, difference: sketch.Writer, missed: Array) -> list[Array]:
        """Compress as finely as the budget allows. Returns what left."""
        x, credit, unassigned = link.x, link.scalars("credit", 1), link.scalars("unassigned", 1)
        counts = self._budget(each.shape for each in x).plan(
            link.scalars("accounts", len(x), per_link=True), unassigned, credit, link.elapsed
        )
        pieces = sketch.compress(x, counts, difference, link.generator, self._tuning.rich)
        for piece in pieces:
            if math.isnan(piece.captured):
                link.refuse(piece.tensor)
            missed[piece.tensor] = 1 - piece.captured
        while True:
            parts = sketch.pack(pieces, len(x))
            if (cost := link.send(parts, credit[0] if parts else math.inf)) is not None:
                credit -= cost
                unassigned -= cost
                return parts
            pieces = sketch.shortened(pieces)


def _resumed_trail(link: Link, needed: bool) -> Sequence[Tensor]:
    """A swarm's delay varies, so a trail may be needed again after it was left far behind."""
    left = link.scalars("trail left", 1)
    for behind, x in zip(link.trail, link.x, strict=True) if needed and left[0] else ():
        behind.copy_(x)
    left[0] = not needed
    return link.trail if needed else ()


def _set_aside(q: Tensor, early: float, x: Tensor, trail: Tensor, kept: Tensor) -> None:
    """Give up a part of q / 2 ahead of time. The rest is `kept`: shown, but not sent again."""
    x.sub_(q, alpha=early / 2)
    trail.sub_(q, alpha=early / 2)
    kept.add_(q, alpha=(1 - early) / 2)

"""Defines SharedADC, and the arithmetic that its nodes and owners do on one block or tile."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..kernels.whitening import evened
from ..settings import integer, number
from ..topology import Topology
from .base import SelfCompressing

EARLY = 0.5  # A node gives up this part of its difference when it sends it, and as much later.
MOST_COPY_GAIN = 2.0  # The coupling is lowered until it moves no copy of x by more times as much.

# These are the damping and floor of `evened`. The first pair approximates 1 / σ, as in Muon.
_UPDATE_WHITENING, _MOMENTUM_WHITENING = (0.15, 0.3), (0.15, 0.2)
_MEMORY_STEPS, _MEMORY_ROUNDS = 55, 3.5  # The outer momentum lasts for the longer of these.
_FADE = 0.25  # The coupling falls from 1 to 0 over this range of cosines below `Gains.coherent`.
_STIFF = 0.5  # Under SGD, the coupling falls if a node gets less far than this part of a walk.
MOST_SLOWDOWN = 2.0  # SGD's local steps are shortened by up to this factor.
_DECAY_MARGIN = 2.0  # This allows for rounding, and for a learning rate that is falling.
_TINY = 1e-30


class Gains(NamedTuple):
    """An owner's settings for one kind of base optimizer.

    Attributes:
        mean, momentum: the weights of the mean update and the outer momentum, at full coupling.
        coherent: the mean cosine between the nodes' updates at which the coupling reaches 0.
    """

    mean: float
    momentum: float
    coherent: float


class SharedADC(SelfCompressing):
    """Train one model that all nodes hold bit for bit, by exchanging signs of differences from it.

    This is the recommended algorithm for slow networks. Keep the learning rate that you use with
    DDP. Each node steps its own parameters x, and also holds the *shared model* p. The model is cut
    into *tiles*, and each tile has one node as its *owner*. Every few steps a tile has a *round*:

        node i:  g = x − p,  send q_i = S(W(g)) to the owner,  x ← x − g / 2
        owner:   m = mean of the q_i,  v ← μ v + (1 − μ) m,  e ← e + α m + β W²(v)
                 send d = S(e) to every node,  e ← e − d
        node i, `delay` steps later:  p ← p + d,  x ← x + d − g / 2

    S keeps one sign for each value and one scale for each row. W evens out a matrix's singular
    values. α and β grow with the noise in the updates, which the owner measures. Where the nodes
    agree anyway, or SGD is near its largest stable rate, the corrections fade, and p just follows
    the mean of the x. Under SGD, local steps are up to half as long, and α makes up for that.

    `averaged()` gives p, and so sends no parameters. Every node talks to every other, so leave out
    `topology`. It is the default in a swarm, where owners are members that listen, and outvote a
    member whose training is at fault.

    Args:
        ratio: sets the budget. All that a node sends, headers included, is at most two float32
            models a step divided by `ratio`. Ring all-reduce approaches two models a step on many
            nodes. On two nodes it sends one model a step, so there `ratio=300` sends 150 times
            fewer bytes than all-reduce. In a swarm, "auto" measures the links, and sends as often
            as they allow while leaving room for other traffic.
        delay: the number of steps that an update has to reach its owner and come back. A node waits
            only if that takes longer. Raise it no more than you must, because it costs accuracy.
            A swarm waits for nothing, and only keeps a tile's rounds so many steps apart.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import SharedADC
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(200, 200)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=SharedADC())
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - 2 * i  # The optimum is the mean of 2 i.
        ...     optimizer.step()
        >>> with optimizer.averaged():
        ...     [round(node[0].mean().item()) for node in nodes]
        [3, 3, 3, 3]
        >>> optimizer.stats().compression_ratio > 300
        True

    This algorithm is the project's own, and the convergence theorems of ADC-DGD do not cover it.
    """

    def __init__(self, ratio: float | Literal["auto"] = 300, delay: int = 1) -> None:
        if isinstance(ratio, str) and ratio != "auto":
            raise ValueError(f'ratio={ratio!r} is invalid: pass a number, or "auto" in a swarm')
        self.ratio: float | Literal["auto"] = (
            ratio if isinstance(ratio, str) else number("ratio", ratio, low=1, closed=True)
        )
        self.delay = integer("delay", delay, 0)

    def check_topology(self, topology: Topology) -> None:
        if self.ratio == "auto":
            raise ValueError(
                'ratio="auto" measures the links of a swarm, and nodes in lock-step need one plan '
                "from the start: pass a number, such as 300, or pass swarm="
            )
        if not topology.is_complete:
            raise ValueError(
                f"SharedADC needs a link between every two nodes, and {topology} lacks some: leave "
                "out topology=, or use LowRankADC, LatticeADC or ADC, which work on any graph"
            )


def slowdown(coupling: float, nodes: int) -> float:
    """Return how many times shorter SGD's local steps are, given the tiles' mean coupling.

    A node's batch is noisier than all nodes' together. At DDP's rate it would stray too far.
    """
    return 1 + coupling * (min(math.sqrt(nodes), MOST_SLOWDOWN) - 1)


def gains(sgd_slowdown: float | None) -> Gains:
    """Return the gains for SGD at that slowdown, or for an optimizer that normalizes its steps.

    Adam divides by the size of one node's noisy gradient, so its mean step is shorter than under
    all-reduce. The momentum makes up for that.
    """
    return Gains(2.2, 1.5, 0.95) if sgd_slowdown is None else Gains(1.2 * sgd_slowdown, 0.6, 0.7)


def stability(difference: Tensor, gradient: Tensor, walk: float) -> Tensor:
    """Return the factor on a node's coupling that keeps it from feeding an oscillation of SGD.

    Independent gradients would have moved the node `walk` times the gradient's norm. A node that
    has got much less far is swinging across a steep valley.
    """
    expected = torch.linalg.vector_norm(gradient, dtype=difference.dtype) * (_STIFF * walk)
    ratio = torch.linalg.vector_norm(difference) / expected.to(difference.device)
    return ratio.square_().square_().nan_to_num_(1.0).clamp_(max=1)


def only_decayed(difference: Tensor, model: Tensor, idle: Tensor, decay: float) -> Tensor:
    """Return the `idle` rows of a difference that weight decay alone explains, and zeros elsewhere.

    These are not sent, since whitening would enlarge them into noise in rows that nobody trains.
    """
    moved, size = (torch.linalg.vector_norm(each, dim=1) for each in (difference, model))
    return difference * (idle & (moved <= size.mul_(_DECAY_MARGIN * decay))).unsqueeze(1)


def update(difference: Tensor, coupling: Tensor, out: Tensor) -> None:
    """Compute what a node sends for a block: W(g) at full coupling, and g without any."""
    evened(difference, *_UPDATE_WHITENING, coupling, out)


class Move(NamedTuple):
    """An owner's result for one tile.

    Attributes:
        values: e, before compression.
        coupling: what the nodes should use in the tile's next round, from 0 to 1.
    """

    values: Tensor
    momentum: Tensor
    coupling: Tensor


def move(
    mean: Tensor,
    energy: Tensor,
    coupling: Tensor,
    momentum: Tensor,
    unsent: Tensor,
    *,
    nodes: int,
    period: float,
    gains: Gains,
    weight: float | None = None,
) -> Move:
    """Compute an owner's move for one tile. No argument is changed.

    Args:
        mean, energy, coupling: the means of the updates, their squared norms and their couplings.
        weight: how many nodes the updates are worth, if some are of fewer steps than others.
    """
    # This is 1 if the updates are equal, and the number of nodes if they are independent.
    noise = (energy / torch.linalg.vector_norm(mean).square_().clamp_(min=_TINY)).clamp_(1, nodes)
    cosine = (nodes / noise - 1) / max(nodes - 1, 1)
    excess = (noise if weight is None else weight / (1 + (weight - 1) * cosine)).sqrt() - 1
    kept = math.exp(-period / max(_MEMORY_STEPS, _MEMORY_ROUNDS * period))
    momentum = (momentum * kept).addcmul_(mean, coupling, value=1 - kept)
    # Without coupling, what was unsent is still in the nodes' differences, and comes again.
    values = (unsent * coupling).addcmul_(mean, 1 + (gains.mean - 1) * coupling)
    if min(mean.shape) > 1:  # Biases and gains train better without it.
        whitened = evened(momentum, *_MOMENTUM_WHITENING, torch.ones_like(coupling))
        values.addcmul_(whitened, coupling * excess, value=gains.momentum)
    return Move(values, momentum, ((gains.coherent - cosine) / _FADE).clamp_(0, 1))

"""Defines SparseLoCo, which alternates local steps with a sparse exchange among all nodes."""

import functools

import torch

from ..compressors import Compressor
from ..compressors.chunked import ChunkedTopK
from ..kernels.portable import divided
from ..settings import describe, integer, number
from ..topology import Topology
from .base import Algorithm
from .nodes import Nodes


class SparseLoCo(Algorithm):
    """Take several local steps, and then exchange the largest changes among all nodes.

    All nodes share an *anchor* a, which is the model after the last exchange. Node i accumulates
    what it has not yet sent of its parameters x in an error buffer e, and sends q:

        e_i ← β e_i + (x_i − a)
        q_i = C(e_i),  e_i ← e_i − q_i
        a ← a + α mean(q),  x_i ← a

    C keeps the largest values of each chunk of 4,096, in two bits each. A coordinate's mean is over
    the nodes that sent it, as in the authors' code. The algorithm needs `topology="complete"`, so a
    node's bytes and memory grow with the number of nodes, and each exchange waits for all of them.

    Args:
        local_steps: the number of steps from one exchange to the next.
        density: the fraction of the values that C keeps.
        outer_lr: α, the learning rate of the anchor. It needs tuning.
        error_decay: β, the fraction of the error buffer that is carried into the next exchange.
        error_from: the step from which the error buffer is kept. The authors begin after 5% of a
            run.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import SparseLoCo
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(5000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(
        ...     nodes, base, topology="complete", algorithm=SparseLoCo(local_steps=5)
        ... )
        >>> for _ in range(400):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - 3 + 0.1 * torch.randn(5000)
        ...     optimizer.step()
        >>> round(nodes[0][0].mean().item())
        3
        >>> optimizer.stats().compression_ratio > 100
        True

    The source is Sarfi, Thérien, Lidin and Belilovsky, "Communication Efficient LLM Pre-training
    with SparseLoCo".
    """

    def __init__(
        self,
        local_steps: int = 15,
        density: float = 0.03,
        outer_lr: float = 0.6,
        error_decay: float = 0.95,
        error_from: int = 0,
    ) -> None:
        self.local_steps = integer("local_steps", local_steps)
        self.density = number("density", density, high=1)
        self.outer_lr = number("outer_lr", outer_lr)
        self.error_decay = number("error_decay", error_decay, high=1, closed=True)
        self.error_from = integer("error_from", error_from, 0)

    def default_compressor(self) -> Compressor:
        return ChunkedTopK(self.density)

    def check(self, compressor: Compressor) -> None:
        if not isinstance(compressor, ChunkedTopK):
            raise ValueError(
                f"SparseLoCo has its own compressor, and cannot use {describe(compressor)}: leave "
                "that out, and set its density"
            )

    def check_topology(self, topology: Topology) -> None:
        if not topology.is_complete:
            raise ValueError(
                f"SparseLoCo needs every node to hear every other, and {topology} lacks links: "
                'pass topology="complete", or use LowRankADC, which works on any graph'
            )

    def step(self, nodes: Nodes) -> None:
        if nodes.step % self.local_steps:
            return
        error, anchors = nodes.memory("error"), nodes.estimates
        goal = nodes.x + self.error_decay * error
        nodes.send(goal, minus=nodes.own(anchors))
        q = nodes.receive(absorb_jumps=True)
        if nodes.step >= self.error_from:
            torch.sub(goal, nodes.own(anchors) + nodes.own(q), out=error)
        # Each process holds the rows in another order, which must not show in the sums.
        if (anchors[1:] != anchors[0]).any():  # The nodes started apart, or weights were loaded.
            total = functools.reduce(torch.add, anchors.sort(0).values.double())
            anchors[:] = divided(total, len(anchors))
        total, senders = q[0].to(torch.float64, copy=True), q[0].sign().abs_()
        for row in q[1:]:  # This is several times faster than reducing down the columns.
            total += row
            senders += row.sign().abs_()
        anchors += total.div_(senders.clamp_(min=1)).mul_(self.outer_lr).to(anchors.dtype)
        nodes.x = nodes.own(anchors)

"""The optimizer's side of `torch.amp.GradScaler`.

Left to itself, the scaler skips `step()` after an overflow, and the neighbours would wait for a
message that never comes. Instead a node that overflowed skips its own update, and still gossips.
"""

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..kernels.portable import wide
from . import callers

_UNSCALES = "torch.amp.grad_scaler", "_unscale_grads_"


def _gradients(models: list[nn.Module], base: Optimizer) -> list[list[tuple[Tensor, Tensor]]]:
    given = {id(p) for group in base.param_groups for p in group["params"]}
    return [
        [(p, p.grad) for p in model.parameters() if id(p) in given and p.grad is not None]
        for model in models
    ]


def overflows_if_unscaling(models: list[nn.Module], base: Optimizer) -> list[bool] | None:
    """Which nodes overflowed, if it is the scaler that is just looking at the parameter groups.

    It keeps one flag for all nodes, and by `step()` clipping may have made every gradient finite.
    """
    if len(models) == 1 or not callers.nearest(*_UNSCALES, depth=6):
        return None
    return [not all(_finite(g) for _, g in node) for node in _gradients(models, base)]


def scaled_step(
    models: list[nn.Module],
    base: Optimizer,
    scale: Tensor | None,
    found_inf: Tensor,
    seen: list[bool] | None,
) -> None:
    """Step the base optimizer for the nodes whose gradients were finite, and still are."""
    nodes = _gradients(models, base)
    if scale is not None:
        inverse = wide(scale).reciprocal().float().to(scale.device)
        with torch.no_grad():
            for node in nodes:
                for _, gradient in node:
                    gradient.mul_(inverse.to(gradient.device))
    overflowed = []
    if found_inf:
        overflowed = [
            node
            for node, bad in zip(nodes, seen or [scale is None] * len(nodes), strict=True)
            if bad or not all(_finite(g) for _, g in node)
        ]
        if len(overflowed) in (0, len(nodes)):
            return
    hidden = [pair for node in overflowed for pair in node]
    try:
        for parameter, _ in hidden:
            parameter.grad = None
        base.step()
    finally:
        for parameter, gradient in hidden:
            parameter.grad = gradient


def _finite(gradient: Tensor) -> bool:
    return bool((gradient.coalesce().values() if gradient.is_sparse else gradient).isfinite().all())

"""Makes the optimizer work with `torch.amp.GradScaler`.

By default the scaler skips `step()` after an overflow, and the neighbours would then wait for a
message that never comes. Instead, a node that overflowed skips its own update and still gossips.
"""

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..kernels.portable import wide
from . import callers
from .base_layouts import parameter_ids

_UNSCALE_FUNCTION = "torch.amp.grad_scaler", "_unscale_grads_"


def _gradients(models: list[nn.Module], base: Optimizer) -> list[list[tuple[Tensor, Tensor]]]:
    given = parameter_ids(base)
    return [
        [(p, p.grad) for p in model.parameters() if id(p) in given and p.grad is not None]
        for model in models
    ]


def overflows_if_unscaling(models: list[nn.Module], base: Optimizer) -> list[bool] | None:
    """Return which nodes overflowed if `GradScaler` is about to unscale, and otherwise None.

    The scaler keeps one flag for all nodes, and by the time of `step()`, clipping may have made
    every gradient finite. So the gradients are checked when the scaler reads `param_groups`.
    """
    if len(models) == 1 or not callers.find_frame(*_UNSCALE_FUNCTION, depth=6):
        return None
    return [not all(_finite(g) for _, g in node) for node in _gradients(models, base)]


def scaled_step(
    models: list[nn.Module],
    base: Optimizer,
    scale: Tensor | None,
    found_inf: Tensor,
    overflows: list[bool] | None,
) -> None:
    """Unscale the gradients, and step the base optimizer for the nodes that did not overflow.

    `overflows` is the result of `overflows_if_unscaling`, if the user has unscaled already.
    """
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
            for node, bad in zip(nodes, overflows or [scale is None] * len(nodes), strict=True)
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

"""The optimizer's side of `torch.amp.GradScaler`.

Left to itself, the scaler skips `step()` after an overflow, and the neighbours would wait for a
message that never comes. Instead a node that overflowed skips its own update, and still gossips.
"""

import torch
from torch import Tensor

from .job import Job


def scaled_step(job: Job, scale: Tensor | None, found_inf: Tensor) -> None:
    """Step the base optimizer for the nodes whose gradients are finite."""
    given = {id(p) for group in job.base.param_groups for p in group["params"]}
    nodes = [
        [(p, p.grad) for p in model.parameters() if id(p) in given and p.grad is not None]
        for model in job.models
    ]
    if scale is not None:
        inverse = scale.double().reciprocal().float()
        with torch.no_grad():
            for node in nodes:
                for _, gradient in node:
                    gradient.mul_(inverse.to(gradient.device))
    overflowed = (
        [node for node in nodes if not all(_finite(g) for _, g in node)] if found_inf else []
    )
    if len(overflowed) == len(nodes):
        return
    hidden = [pair for node in overflowed for pair in node]
    try:
        for parameter, _ in hidden:
            parameter.grad = None
        job.base.step()
    finally:
        for parameter, gradient in hidden:
            parameter.grad = gradient


def _finite(gradient: Tensor) -> bool:
    return bool((gradient._values() if gradient.is_sparse else gradient).isfinite().all())

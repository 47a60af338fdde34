"""One run of one method, with all nodes in this process.

Every method's bytes are what one node hands to the network. For an all-reduce that is
2 (n − 1) / n times its tensors, as on a ring. For our rules it is `stats().bytes_sent`.
"""

import copy
import math
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector

from torch_adc import algorithms

from .. import methods
from ..jobs import Job
from ..jobs.gpt import gpt

JOBS = {
    "small": {"width": 48, "nodes": 4},
    "sixteen": {"width": 48, "nodes": 16},
    "million": {"width": 192, "nodes": 4},
}

Outcome = tuple[torch.nn.Module, float]  # the final model, and the bytes that a node sent


def run(name: str, method: str, settings: dict[str, Any], seed: int, tuning: bool) -> dict:
    """The held-out loss, and a node's bytes a step."""
    settings = dict(settings)
    job = gpt(tuning=tuning, lr=settings.pop("lr"), **JOBS[name])
    train = {"All-reduce": _all_reduce, "PowerSGD": _all_reduce, "DiLoCo": _diloco}.get(method)
    try:
        model, sent = train(job, seed, **settings) if train else _ours(job, seed, method, settings)
    except FloatingPointError:
        return {"loss": None}
    loss = job.evaluate(model).loss
    return {
        "loss": round(loss, 4) if math.isfinite(loss) else None,
        "bytes": round(sent / job.steps, 1),
    }


def _all_reduce(job: Job, seed: int, rank: int | None = None) -> Outcome:
    """torch's DDP, with its PowerSGD hook if there is a rank, on all nodes' batches together."""
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        with methods.ddp(rank, job.pooled(), seed) as trainer:
            for batches in job.pooled().batches(seed):
                trainer.step(batches)
            return trainer.models[0], trainer.sent()
    finally:
        dist.destroy_process_group()


def _diloco(job: Job, seed: int, local_steps: int, outer_lr: float, momentum: float) -> Outcome:
    """Douillard et al.: local AdamW, then Nesterov momentum on the nodes' mean displacement."""
    shared = job.model(seed)
    models = [copy.deepcopy(shared) for _ in range(job.nodes)]
    step = methods.stepper(job, models, job.optimizer([p for m in models for p in m.parameters()]))
    outer = torch.optim.SGD(shared.parameters(), outer_lr, momentum, nesterov=momentum > 0)
    for count, batches in enumerate(job.batches(seed), 1):
        step(batches)
        if count % local_steps == 0:
            with torch.no_grad():
                for p, *own in zip(*(m.parameters() for m in (shared, *models)), strict=True):
                    p.grad = p - torch.stack(own).mean(0)
            outer.step()
            for model in models:
                model.load_state_dict(shared.state_dict())
    return shared, methods.all_reduced(job.steps // local_steps * methods.size(shared), job.nodes)


def _ours(job: Job, seed: int, method: str, settings: dict[str, Any]) -> Outcome:
    topology = settings.pop("topology", "ring")
    if method == "SparseLoCo":
        size = len(parameters_to_vector(job.model(seed).parameters()))
        share = 8 * size / settings.pop("ratio") * settings["local_steps"] / (job.nodes - 1)
        settings |= {"density": _density(share, size), "error_from": job.steps // 20}
        topology = "complete"
    if method == methods.PAPERS_ADC:
        gossip = methods.METHODS[method]
    else:
        gossip = partial(methods.gossip, getattr(algorithms, method)(**settings), None)
    with gossip(job, seed, topology=topology) as trainer:
        for batches in job.batches(seed):
            trainer.step(batches)
        with trainer.optimizer.averaged():
            return copy.deepcopy(trainer.models[0]), trainer.sent()


def _density(message_bytes: float, size: int) -> float:
    """The one that fills such a message. It errs towards sending more."""
    density = 0.01
    for _ in range(20):
        density = 8 * (message_bytes - 24) / size / (math.log2(math.e / density) + 2.25)
    return density

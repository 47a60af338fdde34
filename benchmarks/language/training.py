"""Train one method on one job, with all nodes in this process.

A method's bytes are those that one node passes to the network. For all-reduce, that is 2 (n − 1) /
n times its tensors, as on a ring. For torch_adc, it is `stats().bytes_sent`.
"""

import copy
import math
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector

from torch_adc import algorithms

from .. import methods
from ..jobs import Job
from ..jobs.gpt import gpt

WITH_MUON = " with Muon"  # A method whose name ends so has this base optimizer in place of AdamW.
JOBS = {
    "small": {"width": 48, "nodes": 4},
    "eight": {"width": 48, "nodes": 8},
    "sixteen": {"width": 48, "nodes": 16},
    "sixty-four": {"width": 48, "nodes": 64},
    "million": {"width": 192, "nodes": 4},
}


class Outcome(NamedTuple):
    final_model: torch.nn.Module
    bytes_per_node: float


def run(name: str, method: str, settings: dict[str, Any], seed: int, tuning: bool) -> dict:
    """Return the held-out loss, which is None if training diverged, and a node's bytes per step."""
    settings = dict(settings)
    method, muon, _ = method.partition(WITH_MUON)
    job = gpt(tuning=tuning, lr=settings.pop("lr"), muon=bool(muon), **JOBS[name])
    train = {"All-reduce": _all_reduce, "PowerSGD": _all_reduce, "DiLoCo": _diloco}.get(method)
    try:
        model, sent = (
            train(job, seed, **settings) if train else _torch_adc(job, seed, method, settings)
        )
    except FloatingPointError:
        return {"loss": None}
    loss = job.evaluate(model).loss
    return {
        "loss": round(loss, 4) if math.isfinite(loss) else None,
        "bytes": round(sent / job.steps, 1),
    }


def _all_reduce(job: Job, seed: int, rank: int | None = None) -> Outcome:
    """Train with DDP on all nodes' batches together, and with PowerSGD if `rank` is given."""
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        with methods.ddp(rank, job.pooled(), seed) as trainer:
            for batches in job.pooled().batches(seed):
                trainer.step(batches)
            return Outcome(trainer.models[0], trainer.sent())
    finally:
        dist.destroy_process_group()


def _diloco(job: Job, seed: int, local_steps: int, outer_lr: float, momentum: float) -> Outcome:
    """Train with DiLoCo (Douillard et al.).

    Nodes take local AdamW steps, and an outer step applies Nesterov momentum to their mean change.
    """
    shared = job.model(seed)
    models = [copy.deepcopy(shared) for _ in range(job.nodes)]
    step = methods.make_step(
        job, models, job.optimizer([p for m in models for p in m.parameters()])
    )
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
    reduced = job.steps // local_steps * methods.model_bytes(shared)
    return Outcome(shared, methods.all_reduce_bytes(reduced, job.nodes))


def _torch_adc(job: Job, seed: int, method: str, settings: dict[str, Any]) -> Outcome:
    topology = settings.pop("topology", None)
    if method == "SparseLoCo":
        size = len(parameters_to_vector(job.model(seed).parameters()))
        budget = 8 * size / settings.pop("ratio") * settings["local_steps"] / (job.nodes - 1)
        settings |= {"density": _density(budget, size), "error_from": job.steps // 20}
        topology = "complete"
    if method == methods.PAPERS_ADC:
        gossip = methods.METHODS[method]
    else:
        gossip = partial(methods.gossip, getattr(algorithms, method)(**settings), None)
    with gossip(job, seed, topology=topology) as trainer:
        for batches in job.batches(seed):
            trainer.step(batches)
        with trainer.optimizer.averaged():
            return Outcome(copy.deepcopy(trainer.models[0]), trainer.sent())


def _density(message_bytes: float, size: int) -> float:
    """Return the density at which a SparseLoCo message has about the given size, or a bit more."""
    density = 0.01
    for _ in range(20):
        density = 8 * (message_bytes - 24) / size / (math.log2(math.e / density) + 2.25)
    return density

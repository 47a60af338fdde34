"""Provides the collective calls that the trainers make between ranks."""

from typing import Any

import torch

from ..drivers.base import Driver
from ..drivers.calls import Call, collective
from ..parameters.layout import Table
from ..wire import records


def all_gather(driver: Driver, value: Any) -> list[Any]:
    """Return every rank's small `value`, in rank order. This is collective, except in a swarm."""
    return _all_gather(driver, value) if driver.has_peers else [value]


@collective("a trainer's all-gather", on_mean_model=True)
def _all_gather(_driver: Driver, call: Call, value: Any) -> list[Any]:
    return list(call.gather(value).values())


def copy_from_first_rank(driver: Driver, tensors: Table) -> None:
    """Copy the lowest rank's tensors to all ranks. They are sent only if they differ."""
    if driver.has_peers and len(set(all_gather(driver, records.digest(tensors)))) > 1:
        _copy_from_first_rank(driver, tensors)


@collective("a trainer's copy of rank 0's model")
@torch.no_grad()
def _copy_from_first_rank(_driver: Driver, call: Call, tensors: Table) -> None:
    offer = tensors if call.rank == call.callers[0] else {}
    for name, value in call.reduce(offer, lambda a, b: a or b).items():
        if name in tensors and tensors[name].shape == value.shape:
            tensors[name].copy_(value)

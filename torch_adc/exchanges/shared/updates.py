"""Makes a node's update for one block, in lock-step and in a swarm."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...algorithms import shared
from ...kernels import signs
from ...kernels.runtime import Array
from ...parameters.models import LocalModels
from ...parameters.vectors import real
from ...wire.shared_messages import FULL_COUPLING
from .plan import Region, Tile


class BaseSettings(NamedTuple):
    """What the base optimizer does to each tensor of each local node during a round.

    Attributes:
        walks, decays: as in `BaseOptimizer`.
        copy_gains: by how much the coupling is divided. A schedule-free optimizer enlarges each
            correction, and with it the error of compression.
    """

    walks: Array
    decays: Array
    copy_gains: Array

    @classmethod
    def of(cls, models: LocalModels, steps: float, slowdown: float) -> Self:
        by_group, base = models.vectors.by_group, models.base
        return cls(
            by_group(base.walks(steps)) / slowdown,
            by_group(base.decays()) * math.ceil(steps),
            (by_group(base.copy_gains())[0] / shared.MOST_COPY_GAIN).clip(min=1),
        )

    def is_sgd(self, block: Region) -> bool:
        return not np.isnan(self.walks[0, block.tensor])


class Block(NamedTuple):
    """One node's view of a block. `make_update` fills the last three fields in.

    Attributes:
        own, model: the node's values, and those of the shared model.
        coupling: starts as the most that is allowed.
    """

    row: int
    region: Region
    own: Tensor
    model: Tensor
    coupling: Tensor
    difference: Tensor
    update: Tensor


def make_update(models: LocalModels, settings: BaseSettings, block: Block) -> None:
    row, region, own, model, coupling, difference, update = block
    torch.sub(own.to(model), model, out=difference)
    if (gradient := _gradient(models, row, region)) is not None:
        if decay := float(settings.decays[row, region.tensor]):
            _undo_idle_decay(own, model, difference, gradient, decay)
        if (walk := float(settings.walks[row, region.tensor])) > 0:
            coupling *= shared.stability(difference, gradient, walk)
    shared.update(difference, coupling, update)


def pack(
    tile: Tile, updates: Tensor, couplings: Tensor, payload: Tensor, sender: int, step: int
) -> Tensor:
    """Pack a tile of each node's update. Return the part of each row that the node gives up now.

    A row that was too small to be sent stays in the difference.
    """
    payload[:, tile.data.start] = (couplings * FULL_COUPLING).round_()
    sent = signs.pack(tile.within(updates), payload[:, tile.data][:, 1:], sender, step)
    return sent * (shared.EARLY * couplings[:, None])


def _gradient(models: LocalModels, row: int, block: Region) -> Tensor | None:
    gradient = models.vectors.tensors[row][block.tensor].grad
    if gradient is None or gradient.is_sparse or not models.updated:
        return None
    return block.of(real(gradient.resolve_conj()))


def _undo_idle_decay(
    own: Tensor, model: Tensor, difference: Tensor, gradient: Tensor, decay: float
) -> None:
    """Put the rows that have no gradient, and have only decayed, back where the model has them."""
    idle = (torch.linalg.vector_norm(gradient, dim=1) == 0).to(difference.device)
    if not idle.is_cpu or idle.any():
        decayed = shared.only_decayed(difference, model, idle, decay)
        difference -= decayed
        own -= decayed.to(own.device)

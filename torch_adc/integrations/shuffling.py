"""Gives each member of a swarm its own order of batches, although all run the same script."""

import secrets
from collections.abc import Iterator
from typing import Any

import torch


def _samplers(loader: Any) -> Iterator[Any]:
    """Yield the samplers within a data loader, however they are nested."""
    for name in "batch_sampler", "sampler":
        if (inner := getattr(loader, name, None)) is not None:
            yield inner
            yield from _samplers(inner)


def _seeds(sampler: Any) -> list[str]:
    """Return the names of the attributes that decide a sampler's order."""
    if not getattr(sampler, "shuffle", True):
        return []
    kinds = {"seed": int, "initial_seed": int, "generator": torch.Generator | None}
    return [name for name, kind in kinds.items() if isinstance(getattr(sampler, name, ""), kind)]


def reseed(loader: Any) -> None:
    """Give the loader's samplers a random seed."""
    if any(getattr(sampler, "num_replicas", 1) > 1 for sampler in _samplers(loader)):
        return  # The user's own shards would overlap under different seeds.
    seed = secrets.randbits(30)
    for sampler in _samplers(loader):
        for name in _seeds(sampler):
            if name == "generator":
                device = getattr(sampler.generator, "device", torch.get_default_device())
                sampler.generator = torch.Generator(device).manual_seed(seed)
            else:
                setattr(sampler, name, seed)

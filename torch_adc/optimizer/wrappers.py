"""Rejects torch's own data parallelism, which would send whole models that `stats()` misses."""

import weakref
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from .. import shards
from ..internals import reduces_gradients
from ..parameters import layout
from . import callers

_DISTRIBUTED_OPTIM = "torch.distributed.optim"

# A model does not record that DDP wraps it, so a hook notices when DDP registers it as a submodule.
_wrappers: weakref.WeakSet[Any] = weakref.WeakSet()


def _record_wrapper(parent: nn.Module, _name: str, _child: Any) -> None:
    if isinstance(parent, nn.parallel.DistributedDataParallel):
        _wrappers.add(parent)


nn.modules.module.register_module_module_registration_hook(_record_wrapper)


def _ranks(group: Any) -> set[int]:
    return set(dist.get_process_group_ranks(group or dist.group.WORLD))


def _refuse_distributed_optimizer(optimizer: Any, ranks: set[int]) -> None:
    """Raise if a ZeRO or PostLocalSGD optimizer communicates between any two of `ranks`."""
    if any(kind.__module__.startswith(_DISTRIBUTED_OPTIM) for kind in type(optimizer).mro()):
        theirs = getattr(getattr(optimizer, "averager", optimizer), "process_group", None)
        if len(_ranks(theirs) & ranks) > 1:
            raise ValueError(
                f"{type(optimizer).__name__} sends whole parameters between ranks, uncounted by "
                "stats(), and overwrites each node's own: put it neither under nor around this "
                "optimizer"
            )


def refuse_sharded_base(base: Any, group: Any) -> None:
    """Raise if the base optimizer, or one that it wraps, communicates within `group`."""
    seen = set()
    while base is not None and id(base) not in seen and dist.is_initialized():
        seen.add(id(base))
        _refuse_distributed_optimizer(base, _ranks(group))
        base = next((inner for inner in vars(base).values() if isinstance(inner, Optimizer)), None)


def refuse_shards_across_nodes(parameters: list[Tensor], group: Any) -> None:
    """Raise if two ranks of `group` hold shards of one node, as they cannot be neighbours."""
    site = shards.site_of(parameters)
    if site and len(shared := sorted(set(site.ranks) & _ranks(group))) > 1:
        raise ValueError(
            f"the model is sharded over ranks {shared}, which would also gossip with each other "
            f"while their gradients cross in full: {shards.FSDP_ADVICE}"
        )


class AllReduceGuard:
    """Raises if DDP has run around the models, or if an optimizer like ZeRO calls `step()`."""

    def __init__(self, models: list[nn.Module], group: Any) -> None:
        self._models, self._ranks = models, _ranks(group)
        self._harmless: weakref.WeakSet[Any] = weakref.WeakSet()

    def check(self) -> None:
        if caller := callers.find_frame(_DISTRIBUTED_OPTIM, "step", depth=12):
            _refuse_distributed_optimizer(caller.f_locals.get("self"), self._ranks)
        for wrapper in _wrappers - self._harmless if _wrappers else ():
            if reduces_gradients(wrapper):
                ours = layout.identities([layout.parameters(model) for model in self._models])
                reduced = {id(p) for p in wrapper.parameters() if p.requires_grad}
                if ours & reduced and len(_ranks(wrapper.process_group) & self._ranks) > 1:
                    raise RuntimeError(
                        "the model was wrapped in DistributedDataParallel, whose all-reduce sends "
                        "every gradient in full, uncounted by stats(): train the bare model. For "
                        "trainers that wrap it, use torch_adc.integrations"
                    )
                self._harmless.add(wrapper)

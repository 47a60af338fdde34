"""Refusing torch's own data parallelism, which would send whole models behind the byte count."""

import weakref
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from ..internals import reduces_gradients
from ..runtime.parameters import layout

# A model keeps no trace of being wrapped, but the wrapper takes it as a submodule.
_wrappers: weakref.WeakSet[Any] = weakref.WeakSet()


def _note_wrapper(parent: nn.Module, _name: str, _child: Any) -> None:
    if isinstance(parent, nn.parallel.DistributedDataParallel):
        _wrappers.add(parent)


nn.modules.module.register_module_module_registration_hook(_note_wrapper)


def _ranks(group: Any) -> set[int]:
    return set(dist.get_process_group_ranks(group or dist.group.WORLD))


def refuse_sharded_base(base: Any, group: Any) -> None:
    """ZeRO and the like, even under other wrappers, if their traffic runs between our ranks."""
    seen = set()
    while base is not None and id(base) not in seen:
        seen.add(id(base))
        if any(kind.__module__.startswith("torch.distributed.optim") for kind in type(base).mro()):
            theirs = getattr(getattr(base, "averager", base), "process_group", None)
            if dist.is_initialized() and len(_ranks(theirs) & _ranks(group)) > 1:
                raise ValueError(
                    f"the base optimizer is or wraps a {type(base).__name__}, which sends whole "
                    "parameters between ranks and overwrites each node's own: pass a plain one"
                )
        base = next((inner for inner in vars(base).values() if isinstance(inner, Optimizer)), None)


class AllReduceGuard:
    """Notices DDP around the models, once it has run with gradient synchronisation on."""

    def __init__(self, models: list[nn.Module], group: Any) -> None:
        self._models, self._ranks = models, _ranks(group)
        self._harmless: weakref.WeakSet[Any] = weakref.WeakSet()

    def check(self) -> None:
        for wrapper in _wrappers - self._harmless if _wrappers else ():
            if reduces_gradients(wrapper):
                ours = layout.identities([layout.parameters(model) for model in self._models])
                reduced = {id(p) for p in wrapper.parameters() if p.requires_grad}
                if ours & reduced and len(_ranks(wrapper.process_group) & self._ranks) > 1:
                    raise RuntimeError(
                        "the model was wrapped in DistributedDataParallel, whose all-reduce sends "
                        "every gradient in full, uncounted by stats(): train the bare model. For "
                        "trainers that wrap it, see docs/distributed.md"
                    )
                self._harmless.add(wrapper)

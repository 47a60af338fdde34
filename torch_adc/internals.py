"""The private names of torch, numba and CPython that have no public equal, or none fast enough.

No other module may touch one, so this is the list to go through when a dependency is upgraded.
If torch drops one, the package still imports. A public equal takes over where there is one.
"""

import _signal  # type: ignore[import-not-found]
import pkgutil
import types
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NoReturn

import torch
from torch import Tensor, nn


def _of_torch(name: str, otherwise: Callable[..., Any] | None = None) -> Any:
    """Return torch's function of that name, or else `otherwise`, or else one that raises."""

    def missing(*_arguments: Any, **_options: Any) -> NoReturn:
        raise RuntimeError(
            f"this call needs torch.{name}, which torch {torch.__version__} lacks: upgrade "
            "torch_adc, or install an earlier torch"
        )

    try:
        return pkgutil.resolve_name(f"torch.{name}")
    except (AttributeError, ImportError):
        return otherwise or missing


def _copy_one_by_one(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


# The `signal` module wraps these in enums, at twenty times the cost.
get_signal_handler, set_signal_handler = _signal.getsignal, _signal.signal

# Unlike torch.compiler.disable, this does not import dynamo until the function is called.
disable_dynamo = _of_torch("_disable_dynamo", torch.compiler.disable)
is_profiling = _of_torch("autograd._profiler_enabled", lambda: False)
set_recording = _of_torch("autograd._enable_record_function", lambda _on: None)  # for this thread
copy_each = _of_torch("_foreach_copy_", _copy_one_by_one)
tree_map = _of_torch("utils._pytree.tree_map")

# A module's live tables, in which a look-up is ten times as fast as `getattr`.
own_parameters = attrgetter("_parameters")
own_buffers = attrgetter("_buffers")
own_children = attrgetter("_modules")
FORWARD_HOOKS = "_forward_pre_hooks", "_forward_hooks"


def unsaved_buffers(module: nn.Module) -> set[str]:
    return getattr(module, "_non_persistent_buffers_set", set())


def was_changed_in_place(tensor: Tensor) -> bool:
    return not tensor.is_inference() and tensor._version > 0


def reduces_gradients(ddp: Any) -> bool:
    """Whether a DistributedDataParallel has run, and did so last with synchronisation on."""
    return getattr(ddp, "_lazy_init_ran", False) and ddp.require_forward_param_sync


def disclaim_unscaling(optimizer: Any) -> None:
    """Stop telling `GradScaler`, and whoever else asks, that it unscales gradients by itself."""
    optimizer._step_supports_amp_scaling = False


def join_config(joinable: Any) -> Any:
    return joinable._join_config


def as_first_joinable(joinable: Any) -> Any:
    """A stand-in for which `Join.notify_join_context` does start a turn."""
    return types.SimpleNamespace(
        _join_config=joinable._join_config._replace(is_first_joinable=True),
        join_device=joinable.join_device,
        join_process_group=joinable.join_process_group,
    )


def set_cache(loop: Any, cache: Any) -> None:
    """Give a numba dispatcher a cache of ours."""
    loop._cache = cache


def averaged_model_of(callback: Any) -> nn.Module | None:
    """Return the copy of the model in one of Lightning's weight-averaging callbacks."""
    return getattr(callback, "_average_model", None)


def forget_train_loader(trainer: Any) -> None:
    """Make a Lightning trainer set its training data up again before it next reads any."""
    trainer.fit_loop._combined_loader = None

"""Collects the private names of dependencies that have no public equivalent, or no fast one.

No other module may use such a name, so check this file when you upgrade a dependency. If torch
removes one, the package still imports, and falls back on a public equivalent where there is one.
"""

import _signal  # type: ignore[import-not-found]
import pkgutil
import types
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NoReturn

import torch
from torch import Tensor, nn


def _torch_function(name: str, fallback: Callable[..., Any] | None = None) -> Any:
    """Return torch's function of that name, or else `fallback`, or else a function that raises."""

    def missing(*_arguments: Any, **_options: Any) -> NoReturn:
        raise RuntimeError(
            f"this call needs torch.{name}, which torch {torch.__version__} lacks: upgrade "
            "torch_adc, or install an earlier torch"
        )

    try:
        return pkgutil.resolve_name(f"torch.{name}")
    except (AttributeError, ImportError):
        return fallback or missing


def _copy_one_by_one(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


# The `signal` module wraps these in enums, at twenty times the cost.
get_signal_handler, set_signal_handler = _signal.getsignal, _signal.signal

# Unlike torch.compiler.disable, this does not import dynamo until the function is called.
disable_dynamo = _torch_function("_disable_dynamo", torch.compiler.disable)
is_profiling = _torch_function("autograd._profiler_enabled", lambda: False)
# This affects only the calling thread.
set_recording = _torch_function("autograd._enable_record_function", lambda _on: None)
copy_each = _torch_function("_foreach_copy_", _copy_one_by_one)
tree_map = _torch_function("utils._pytree.tree_map")

# These return a module's own dicts, in which a look-up is ten times as fast as `getattr`.
own_parameters = attrgetter("_parameters")
own_buffers = attrgetter("_buffers")
own_children = attrgetter("_modules")
FORWARD_HOOKS = "_forward_pre_hooks", "_forward_hooks"


def unsaved_buffers(module: nn.Module) -> set[str]:
    return getattr(module, "_non_persistent_buffers_set", set())


def was_changed_in_place(tensor: Tensor) -> bool:
    return not tensor.is_inference() and tensor._version > 0


def reduces_gradients(ddp: Any) -> bool:
    """Return whether a DistributedDataParallel last ran with gradient synchronisation on."""
    return getattr(ddp, "_lazy_init_ran", False) and ddp.require_forward_param_sync


def disable_own_unscaling(optimizer: Any) -> None:
    """Make an optimizer stop telling `GradScaler` and trainers that it unscales its gradients."""
    optimizer._step_supports_amp_scaling = False


def join_config(joinable: Any) -> Any:
    return joinable._join_config


def as_first_joinable(joinable: Any) -> Any:
    """Return a proxy of `joinable` for which `Join.notify_join_context` starts an all-reduce."""
    return types.SimpleNamespace(
        _join_config=joinable._join_config._replace(is_first_joinable=True),
        join_device=joinable.join_device,
        join_process_group=joinable.join_process_group,
    )


def set_cache(loop: Any, cache: Any) -> None:
    """Replace the cache of a numba dispatcher."""
    loop._cache = cache


def averaged_model_of(callback: Any) -> nn.Module | None:
    """Return the copy of the model in one of Lightning's weight-averaging callbacks."""
    return getattr(callback, "_average_model", None)


def reset_train_loader(trainer: Any) -> None:
    """Make a Lightning trainer set its training data up again before it next reads any."""
    trainer.fit_loop._combined_loader = None

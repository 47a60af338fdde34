"""Unwraps quantized weights and tensor subclasses into the ordinary tensors that they hold."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import shards

_ROUNDING = 1e-6  # A float32 scale that is computed again may differ by this relative amount.


def _is_subclass(value: Any) -> bool:
    return isinstance(value, Tensor) and type(value) not in (Tensor, nn.Parameter)


def is_wrapper(value: Any) -> bool:
    """Return whether a tensor has no memory of its own, like torchao's quantized weights."""
    value = shards.local(value)
    return _is_subclass(value) and value.numel() > 0 and not value.data_ptr()


def attributes(tensor: Tensor) -> dict[str, Tensor]:
    """Return the tensors that a subclass carries with it, such as its scales."""
    if not _is_subclass(tensor) or shards.is_sharded(tensor):
        return {}
    if hasattr(tensor, "__tensor_flatten__"):
        return {name: getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]}
    return {name: value for name, value in vars(tensor).items() if isinstance(value, Tensor)}


def of(value: Any) -> Any:
    """Return the same values in ordinary tensors and containers, sharing memory if possible."""
    value = shards.local(value)
    if is_wrapper(value):
        flatten = getattr(value, "__tensor_flatten__", lambda: ((), vars(value)))
        numbers = [each for _, each in leaves(flatten()[1]) if type(each) in (int, float)]
        return {name: of(inner) for name, inner in attributes(value).items()} | {"": numbers}
    if _is_subclass(value):
        place = value.untyped_storage(), value.storage_offset(), value.shape, value.stride()
        return torch.empty(0, dtype=value.dtype, device=value.device).set_(*place)
    if isinstance(value, torch.ScriptObject):  # A quantized LSTM or GRU packs its weights in one.
        return of(value.__getstate__())
    if type(value) in (list, tuple):
        return type(value)(map(of, value))
    return value.detach() if isinstance(value, Tensor) else value


def leaves(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Yield everything within nested containers, and the keys that lead to it."""
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*path, key))
    else:
        yield path, value


def tensors(value: Any) -> dict[tuple[Any, ...], Tensor]:
    return {path: leaf for path, leaf in leaves(value) if isinstance(leaf, Tensor)}


def equal(first: Any, second: Any, *, but_for_rounding: bool = False) -> bool:
    """Return whether two results of `of` hold the same values."""
    ours, theirs = dict(leaves(first)), dict(leaves(second))
    return ours.keys() == theirs.keys() and all(
        _equal(ours[path], theirs[path], but_for_rounding) for path in ours
    )


def _equal(first: Any, second: Any, but_for_rounding: bool) -> bool:
    if not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return repr(first) == repr(second)
    if (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    first, second = first.to_dense(), second.to_dense().to(first.device)
    if first.is_quantized:
        first, second = first.dequantize(), second.dequantize()
    elif first.element_size() == 1:  # torch cannot compare float8
        first, second = first.view(torch.uint8), second.view(torch.uint8)
    if but_for_rounding and (first.is_floating_point() or first.is_complex()):
        return torch.allclose(first, second, _ROUNDING, 0, equal_nan=True)
    return torch.equal(first, second)


@torch.no_grad()
def overwrite(target: Any, source: Any) -> None:
    """Copy each tensor of `source` that has a place of its shape and dtype in `target`."""
    values = tensors(source)
    for path, place in tensors(target).items():
        value = values.get(path)
        if value is not None and (value.shape, value.dtype) == (place.shape, place.dtype):
            place.copy_(value)

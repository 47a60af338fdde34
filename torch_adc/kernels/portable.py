"""Operations whose plain spelling gives other bits on some device, or fails there."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

_FULL = "none", "ieee"  # values of a precision flag under which float32 is not rounded
_FLAGS_LOCK = threading.Lock()  # the flags are global, and several threads may each run a job


def divided(tensor: Tensor, divisor: float) -> Tensor:
    """CUDA would multiply by the reciprocal of a Python number, and round twice."""
    return tensor / tensor.new_full((), divisor)


def product(first: Tensor, *others: Tensor) -> Tensor:
    """Of batches of matrices, from left to right.

    On CUDA, torch gives `bmm` with an inner size of 1 to Triton, which needs a C compiler.
    """
    for other in others:
        first = first * other if first.shape[-1] == 1 else first @ other
    return first


def _precision_flags(cuda: bool) -> list[tuple[Any, Callable[[str], object]]]:
    """The flags that matrix products follow, each with its setter, from general to specific."""
    backends: Any = torch.backends
    if cuda:  # the flag for all of CUDA is kept under cudnn
        flags = backends, backends.cudnn, backends.cuda.matmul
    else:
        flags = backends, backends.mkldnn, backends.mkldnn.matmul
    setters = [partial(setattr, flag, "fp32_precision") for flag in flags]
    if not cuda:  # assigning to this one would set the general flag
        setters[1] = partial(backends.mkldnn.set_flags, None, None, None)
    return list(zip(flags, setters, strict=True))


@contextlib.contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """For matrix products on its device: no autocast, and no TF32 or bfloat16 within float32.

    A flag that is not set reads as the more general one. So the general ones are raised first: a
    flag that still reads low after that was set explicitly, and only such a flag is written.
    """
    flags, undo = _precision_flags(like.is_cuda), contextlib.ExitStack()
    try:
        with _FLAGS_LOCK:
            for flag, set_to in flags:
                if flags[-1][0].fp32_precision not in _FULL and flag.fp32_precision not in _FULL:
                    undo.callback(set_to, flag.fp32_precision)
                    set_to("ieee")
        with torch.autocast(like.device.type, enabled=False):
            yield
    finally:
        with _FLAGS_LOCK:
            undo.close()


def wide(tensor: Tensor) -> Tensor:
    """On the CPU and in double precision, which MPS lacks."""
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float64))

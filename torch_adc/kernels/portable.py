"""Provides operations whose usual form gives other bits on some device, or fails there."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

_FULL = "none", "ieee"  # Under these values of a precision flag, float32 is not rounded.
_FLAGS_LOCK = threading.Lock()  # The flags are global, and several threads may each run a job.


def divided(tensor: Tensor, divisor: float) -> Tensor:
    """Divide with one rounding. Given a Python number, CUDA would multiply by its reciprocal."""
    return tensor / tensor.new_full((), divisor)


def product(first: Tensor, *others: Tensor) -> Tensor:
    """Multiply batches of matrices from left to right.

    On CUDA, torch gives `bmm` with an inner size of 1 to Triton, which needs a C compiler.
    """
    for other in others:
        first = first * other if first.shape[-1] == 1 else first @ other
    return first


def _precision_flags(cuda: bool) -> list[tuple[Any, Callable[[str], object]]]:
    """Return the flags that govern matrix products, with their setters, most general first."""
    backends: Any = torch.backends
    if cuda:  # torch keeps the flag for all of CUDA under cudnn.
        flags = backends, backends.cudnn, backends.cuda.matmul
    else:
        flags = backends, backends.mkldnn, backends.mkldnn.matmul
    setters = [partial(setattr, flag, "fp32_precision") for flag in flags]
    if not cuda:  # Assigning to mkldnn's flag would set the general one.
        setters[1] = partial(backends.mkldnn.set_flags, None, None, None)
    return list(zip(flags, setters, strict=True))


@contextlib.contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """Turn off autocast, TF32 and bfloat16 for matrix products on the device of `like`.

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


@contextlib.contextmanager
def single_threaded(like: Tensor) -> Iterator[None]:
    """Use one thread and no autocast, so that sums round alike in every process and thread."""
    threads = torch.get_num_threads()
    try:
        if threads > 1:
            torch.set_num_threads(1)
        with torch.autocast(like.device.type, enabled=False):
            yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)


def wide(tensor: Tensor) -> Tensor:
    """Return the tensor in double precision, on the CPU because MPS lacks that precision."""
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float64))

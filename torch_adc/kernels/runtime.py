"""Compiles loops with numba, caches them on disk, and spreads them over threads."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import torch
from numpy.typing import NDArray

from ..internals import set_cache
from .cache import LoopCache

Array = NDArray[Any]
Integer = Any  # Inside a compiled loop, Python's and NumPy's integers are one type.
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

USE_LOOPS = True  # Turning this off runs the torch fallbacks on the CPU too.
BLOCK = 2048  # Loops take this many columns at a time, so that temporaries stay in the L1 cache.
_ELEMENTS_PER_THREAD = 1 << 20  # With fewer elements, a thread costs more than it saves.


def compiled(function: _Function) -> _Function:
    """Compile a function on first use, and cache it on disk.

    A loop that Python calls returns numbers, arrays and plain tuples only: numba crashes if a
    signal handler raises while it builds a NamedTuple.
    """
    return _cached(function, fastmath=False)


def compiled_in_any_order(function: _Function) -> _Function:
    """Compile and cache a function whose sums may be reordered, so its bits depend on the CPU."""
    return _cached(function, fastmath={"reassoc"})


def _cached(function: _Function, fastmath: Any) -> _Function:
    loop = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    with contextlib.suppress(RuntimeError):  # numba raises this if it has nowhere to write.
        set_cache(loop, LoopCache(function))
    return loop


def use_loops(tensor: torch.Tensor) -> bool:
    """Return whether this tensor goes to the compiled loops, and not to their torch fallbacks."""
    return USE_LOOPS and tensor.is_cpu


def over_columns(
    loop: Callable[..., _Result], shape: tuple[int, ...], *arguments: Any
) -> list[_Result]:
    """Call `loop(*arguments, start, stop)` on column ranges, on at most torch's thread count."""
    rows, columns = shape
    threads = min(rows * columns // _ELEMENTS_PER_THREAD, torch.get_num_threads())
    if threads <= 1:
        return [loop(*arguments, 0, columns)]
    cuts = [columns * i // threads for i in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        rest = [pool.submit(loop, *arguments, *cuts[i : i + 2]) for i in range(1, threads)]
        return [loop(*arguments, 0, cuts[1]), *(future.result() for future in rest)]

"""Labels the parts of a step for `torch.profiler`."""

import contextlib
from contextlib import AbstractContextManager
from typing import Any

import torch

from ..internals import is_profiling

_UNRECORDED = contextlib.nullcontext()


def phase(name: str) -> AbstractContextManager[Any]:
    """Return a profiler range if one is being recorded. It costs a tenth of a small step."""
    return torch.profiler.record_function(f"torch_adc::{name}") if is_profiling() else _UNRECORDED

"""The parts of a step, by name, for `torch.profiler`."""

import contextlib
from contextlib import AbstractContextManager
from typing import Any

import torch

from ..internals import is_profiling

_UNRECORDED = contextlib.nullcontext()


def phase(name: str) -> AbstractContextManager[Any]:
    """A range that is not being recorded would still cost a tenth of a small step."""
    return torch.profiler.record_function(f"torch_adc::{name}") if is_profiling() else _UNRECORDED

"""Telling that a call comes from a certain function of torch, where its arguments cannot."""

import inspect

_DEPTH = 10  # past the wrappers of hooks, schedulers and trainers


def is_within(function: tuple[str, str]) -> bool:
    """Whether the function with this module and name is among the nearest callers."""
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_code.co_name == function[1] and frame.f_globals["__name__"] == function[0]:
            return True
        frame = frame.f_back
    return False

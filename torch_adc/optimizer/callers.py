"""Telling that a call comes from a certain function of torch, where its arguments cannot."""

import inspect


def is_within(function: tuple[str, str], depth: int) -> bool:
    """Whether the function with this module and name is within `depth` frames."""
    frame = inspect.currentframe()
    for _ in range(depth):
        if frame is None:
            break
        if frame.f_code.co_name == function[1] and frame.f_globals["__name__"] == function[0]:
            return True
        frame = frame.f_back
    return False

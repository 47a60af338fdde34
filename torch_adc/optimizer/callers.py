"""Telling that a call comes from a certain function of torch, where its arguments cannot."""

import inspect
from types import FrameType


def nearest(module: str, function: str, depth: int) -> FrameType | None:
    """The call of a function by that name, in that module or package, within `depth` frames."""
    frame = inspect.currentframe()
    for _ in range(depth):
        if frame is None:
            break
        if frame.f_code.co_name == function and frame.f_globals.get("__name__", "").startswith(
            module
        ):
            return frame
        frame = frame.f_back
    return None

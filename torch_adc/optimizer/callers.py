"""Inspects the call stack, to detect calls from torch that their arguments do not reveal."""

import inspect
from types import FrameType


def find_frame(module: str, function: str, depth: int) -> FrameType | None:
    """Return the nearest frame of `function` in that module or package, within `depth` frames."""
    frame = inspect.currentframe()
    for _ in range(depth):
        if frame is None:
            break
        name = frame.f_code.co_name
        if name == function and frame.f_globals.get("__name__", "").startswith(module):
            return frame
        frame = frame.f_back
    return None

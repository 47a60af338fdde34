"""Defines the errors of a running job. Bad arguments raise ValueError or TypeError instead."""

import inspect


def users_level() -> int:
    """Return the `stacklevel` that points a warning at the first frame outside torch_adc."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    return level


class MessageError(RuntimeError):
    """A message is damaged, repeated, out of order or meant for another model."""


class PeerError(RuntimeError):
    """A neighbour died, stopped responding, left, or fell out of step with this rank."""

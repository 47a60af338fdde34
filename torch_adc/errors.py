"""The errors of a running job. Bad arguments raise ValueError or TypeError instead."""


class MessageError(RuntimeError):
    """A message is damaged, repeated, out of order or meant for another model."""


class PeerError(RuntimeError):
    """A neighbour died, froze, left or fell out of step."""

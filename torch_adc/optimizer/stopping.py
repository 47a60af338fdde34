"""Agreeing on a last step, without a collective call."""

from ..transport.transport import Topic, Transport


class Stop:
    """A rank that wants to stop names a round far enough ahead for every rank to hear of it.

    News travels ahead of the next message on each link, and so at least one link a round. If
    several ranks ask, the earliest round holds.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._requested = self._reached = False

    def request(self) -> None:
        self._requested = True

    @property
    def due(self) -> bool:
        return self._reached or (self._requested and not self._transport.links)

    def announce(self, era: int, sent: int) -> None:
        """Call before a step sends anything, with the number of rounds sent so far."""
        if self._requested and not self._rounds(era):
            self._transport.announce(Topic.STOP, era, sent + 1 + self._transport.hops)

    def observe(self, era: int, sent: int) -> None:
        """Call after a step."""
        self._reached |= any(sent >= last for last in self._rounds(era))

    def _rounds(self, era: int) -> list[int]:
        return [last for its_era, last in self._transport.news[Topic.STOP] if its_era == era]

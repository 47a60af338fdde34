"""Small facts that spread to all ranks, ahead of whatever each of them sends next."""

import enum
import struct
from collections.abc import Callable

_ITEM = struct.Struct("<BIQ")  # a topic and two numbers


class Topic(enum.IntEnum):
    LOST = 0  # the two ranks of a link
    STOP = 1  # an era of the job, and the round after which to stop
    CATCH_UP = 2  # an era, and the step that an interrupted rank has to finish


class News:
    """Passes each item on once, through `tell_neighbours`."""

    def __init__(self, tell_neighbours: Callable[[bytes], None]) -> None:
        self._tell_neighbours = tell_neighbours
        self._known: dict[int, set[tuple[int, int]]] = {topic: set() for topic in Topic}

    def __getitem__(self, topic: Topic) -> set[tuple[int, int]]:
        return self._known[topic]

    def of_era(self, topic: Topic, era: int) -> list[int]:
        return [number for its_era, number in self._known[topic] if its_era == era]

    def announce(self, topic: int, first: int, second: int) -> None:
        if (first, second) not in self._known[topic]:
            self._known[topic].add((first, second))
            self._tell_neighbours(_ITEM.pack(topic, first, second))

    def hear(self, item: bytes) -> None:
        if len(item) == _ITEM.size and item[0] in self._known:
            self.announce(*_ITEM.unpack(item))

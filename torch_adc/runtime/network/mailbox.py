"""What has come from one peer and is yet to be read."""

import enum
import time
from collections import deque

LEFT = "closed its optimizer"
BROKEN = "broke its connection"


class Kind(enum.IntEnum):
    GOSSIP = 1
    CONTROL = 2
    NEWS = 3
    PING = 4
    BYE = 5


class Mailbox:
    """Its owner guards it with a lock.

    Attributes:
        news: NEWS messages, which need no lock.
        called_at: when the last CONTROL message arrived.
        ended: why nothing more will arrive, once that is so.
        farewell: the failure that the peer gave as its reason for leaving.
    """

    def __init__(self) -> None:
        self.news: deque[bytes] = deque()
        self.called_at = time.monotonic()
        self.ended: str | None = None
        self.farewell = ""
        self._inbox: deque[tuple[int, bytes]] = deque()

    def put(self, kind: int, data: bytes) -> None:
        if self.ended or kind == Kind.PING:
            return
        if kind == Kind.GOSSIP:
            self._inbox.append((kind, data))
        elif kind == Kind.CONTROL:
            self._inbox.append((kind, data))
            self.called_at = time.monotonic()
        elif kind == Kind.NEWS:
            self.news.append(data)
        elif kind == Kind.BYE:
            self.ended, self.farewell = LEFT, data.decode(errors="replace")
        else:
            self.ended = "sent a corrupted frame"

    def queued(self, kind: Kind) -> int:
        return sum(its_kind == kind for its_kind, _ in self._inbox)

    def take(self, kind: Kind, count: int, skip: Kind | None) -> list[bytes]:
        """The first `count` queued messages of a kind. Any of kind `skip` before them are lost."""
        taken: list[bytes] = []
        passed = []
        while len(taken) < count:
            its_kind, data = self._inbox.popleft()
            if its_kind == kind:
                taken.append(data)
            elif its_kind != skip:
                passed.append((its_kind, data))
        self._inbox.extendleft(reversed(passed))
        return taken

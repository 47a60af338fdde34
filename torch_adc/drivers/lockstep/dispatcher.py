"""Sorts what arrives from each peer, and sends heartbeats. Both happen in background threads."""

import contextlib
import enum
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Container, Iterable

from ...transport import Transport

_HEARTBEATS = 8  # So many are sent in one timeout.
BUSY = 9  # A process that has not gossiped for so many timeouts stops its heartbeats.

LEFT, _BROKEN = "closed its optimizer", "broke its connection"


class Kind(enum.IntEnum):
    GOSSIP = 1
    CONTROL = 2
    ANNOUNCEMENT = 3
    HEARTBEAT = 4
    GOODBYE = 5
    MOVE = 6  # An owner of a shared model's tiles sends this in answer to GOSSIP.
    REGROUP = 7  # This is like CONTROL, but may come in the middle of any step or call.


GOSSIP_KINDS = Kind.GOSSIP, Kind.MOVE


class Inbox:
    """The unread messages of one peer.

    Attributes:
        control_at: when the last CONTROL message arrived.
        ended: why nothing more will arrive, once that is so.
        reason: the failure that the peer gave as its reason for leaving.
    """

    def __init__(self) -> None:
        self.announcements: deque[bytes] = deque()
        self.control_at, self.ended, self.reason = time.monotonic(), "", ""
        self._messages: deque[tuple[int, bytes]] = deque()

    def put(self, kind: int, data: bytes) -> None:
        if self.ended or kind == Kind.HEARTBEAT:
            return
        if kind in (*GOSSIP_KINDS, Kind.CONTROL, Kind.REGROUP):
            self._messages.append((kind, data))
            self.control_at = time.monotonic() if kind == Kind.CONTROL else self.control_at
        elif kind == Kind.ANNOUNCEMENT:
            self.announcements.append(data)
        elif kind == Kind.GOODBYE:
            self.ended, self.reason = LEFT, data.decode(errors="replace")
        else:
            self.ended = "sent a corrupted frame"

    def count(self, *kinds: Kind) -> int:
        return sum(its_kind in kinds for its_kind, _ in self._messages)

    def first(self, kind: Kind) -> bytes | None:
        return next((data for its_kind, data in self._messages if its_kind == kind), None)

    def take(self, kind: Kind, count: int, skip: Container[Kind] = ()) -> list[bytes]:
        """Remove the first `count` messages of a kind, and drop earlier ones of kinds in `skip`."""
        taken: list[bytes] = []
        passed = []
        while len(taken) < count:
            its_kind, data = self._messages.popleft()
            if its_kind == kind:
                taken.append(data)
            elif its_kind not in skip:
                passed.append((its_kind, data))
        self._messages.extendleft(reversed(passed))
        return taken


class Dispatcher:
    """Listens to a transport, and sends on each link until it has said goodbye there.

    Attributes:
        changed: guards the inboxes, and is notified when one changes.
        active_at: when the training thread last showed that it is not stuck.
        on_gossip: is called in a transport's thread when gossip has arrived.
    """

    on_gossip: Callable[[], None] | None = None

    def __init__(self, transport: Transport, peers: Iterable[int], timeout: float) -> None:
        self._transport, self.inboxes = transport, {peer: Inbox() for peer in sorted(peers)}
        self.changed, self.active_at = threading.Condition(), time.monotonic()
        self._sent_at = dict.fromkeys(self.inboxes, self.active_at)
        self._parted, self._done = set[int](), threading.Event()
        self._thread = threading.Thread(None, self._beat, "torch_adc-ping", [timeout], daemon=True)
        if self.inboxes:
            transport.start(self)
            self._thread.start()

    def on_message(self, peer: int, kind: int, data: bytes) -> None:
        if kind == Kind.GOODBYE:  # The answer tells the peer that all it sent was read.
            self.send(peer, Kind.GOODBYE, b"")
        with self.changed:
            self.inboxes[peer].put(kind, data)
            self.changed.notify_all()
        if kind == Kind.GOSSIP and self.on_gossip:
            self.on_gossip()

    def on_end(self, peer: int) -> None:
        with self.changed:
            self.inboxes[peer].ended = self.inboxes[peer].ended or _BROKEN
            self.changed.notify_all()

    def send(self, peer: int, kind: Kind, data: bytes) -> bool:
        if peer in self._parted:
            return False
        if kind == Kind.GOODBYE:
            self._parted.add(peer)
        self._sent_at[peer] = math.inf  # A heartbeat would wait for this call, and delay others.
        try:
            return self._transport.send(peer, kind, data)
        finally:
            self._sent_at[peer] = time.monotonic()

    def stop_heartbeats(self) -> None:
        self._done.set()
        if self.inboxes:
            self._thread.join()

    def _beat(self, timeout: float) -> None:
        interval = timeout / _HEARTBEATS
        while not self._done.wait(interval):
            now = time.monotonic()
            for peer in self.inboxes if now - self.active_at < BUSY * timeout else ():
                if now - self._sent_at[peer] > interval:
                    with contextlib.suppress(MemoryError):  # The next one may get through.
                        self.send(peer, Kind.HEARTBEAT, b"")

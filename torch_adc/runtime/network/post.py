"""The side of the links that runs in the background: sorting what comes, and signs of life."""

import contextlib
import math
import threading
import time
from collections.abc import Iterable

from ...transport import Transport
from .mailbox import BROKEN, Kind, Mailbox

_PINGS = 8  # signs of life in one timeout
BUSY = 9  # timeouts after which a process that never comes back to gossip stops its signs of life


class Post:
    """Listens to a transport, and sends on it until a goodbye has been said.

    Attributes:
        changed: guards the mailboxes, and is notified when one changes.
        active_at: when the training thread last showed that it is not stuck.
    """

    def __init__(self, transport: Transport, peers: Iterable[int], timeout: float) -> None:
        self.transport = transport
        self.mailboxes = {peer: Mailbox() for peer in sorted(peers)}
        self.changed, self.active_at = threading.Condition(), time.monotonic()
        self._spoke_at = dict.fromkeys(self.mailboxes, self.active_at)
        self._parted: set[int] = set()
        self._done = threading.Event()
        self._pinger = threading.Thread(None, self._ping, "torch_adc-ping", [timeout], daemon=True)
        if self.mailboxes:
            transport.start(self)
            self._pinger.start()

    def on_message(self, peer: int, kind: int, data: bytes) -> None:
        if kind == Kind.BYE:  # the answer tells the peer that all it sent was read
            self.send(peer, Kind.BYE, b"")
        with self.changed:
            self.mailboxes[peer].put(kind, data)
            self.changed.notify_all()

    def on_end(self, peer: int) -> None:
        with self.changed:
            self.mailboxes[peer].ended = self.mailboxes[peer].ended or BROKEN
            self.changed.notify_all()

    def send(self, peer: int, kind: Kind, data: bytes) -> bool:
        if peer in self._parted:
            return False
        if kind == Kind.BYE:
            self._parted.add(peer)
        self._spoke_at[peer] = math.inf  # a ping would wait for this call, and hold up the others
        try:
            return self.transport.send(peer, kind, data)
        finally:
            self._spoke_at[peer] = time.monotonic()

    def tell_all(self, news: bytes) -> None:
        for peer in self.mailboxes:
            self.send(peer, Kind.NEWS, news)

    def silence(self, peer: int) -> float:
        """Seconds since anything came from the peer."""
        return time.monotonic() - self.transport.heard_at(peer)

    def stop_pinging(self) -> None:
        self._done.set()
        if self.mailboxes:
            self._pinger.join()

    def _ping(self, timeout: float) -> None:
        interval = timeout / _PINGS
        while not self._done.wait(interval):
            now = time.monotonic()
            if now - self.active_at < BUSY * timeout:
                for peer in self.mailboxes:
                    if now - self._spoke_at[peer] > interval:
                        with contextlib.suppress(MemoryError):  # the next one may get through
                            self.send(peer, Kind.PING, b"")

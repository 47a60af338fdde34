"""Measures how fast a member can send, by timing bursts of padding where they arrive."""

import statistics
from collections import deque
from collections.abc import Callable, Sequence

from ...wire import membership as wire
from .connections import Connection

_INTERVAL = 10.0  # A measurement begins so many seconds after the last has ended.
_FIRST_BYTES, _MOST_BYTES, _GROWTH = 1 << 15, 1 << 23, 4
_UNTIMED_BYTES = 1 << 13  # A rate limiter lets about so many through at once after a pause.
_LONG_ENOUGH = 0.2  # A burst that takes fewer seconds is followed by a larger one.


class Prober:
    """Bursts grow from a small one, so that none blocks a link that has become narrow.

    Attributes:
        enough: the bytes a second beyond which nobody needs to know. With 0, nothing is measured.
        bandwidth: the median of the last three measurements, or 0.
    """

    def __init__(self, transmit: Callable[[int, wire.Message], None]) -> None:
        self.enough = self.bandwidth = 0.0
        self._transmit, self._rates = transmit, deque[float](maxlen=3)
        self._link = self._size = self._turn = 0  # No link has the number 0.
        self._last: tuple[float, int] | None = None  # This is a time, and the bytes sent by then.

    def is_due(self, now: float) -> bool:
        return bool(self.enough) and (self._last is None or now - self._last[0] >= _INTERVAL)

    def measure(self, links: Sequence[int]) -> None:
        """Begin a measurement, unless one is under way on these links. They take turns."""
        if links and self._link not in links:
            self._turn += 1
            self._send(links[self._turn % len(links)], _FIRST_BYTES)

    def _send(self, link: int, size: int) -> None:
        self._link, self._size = link, size
        self._transmit(link, wire.Padding(bytes(_UNTIMED_BYTES)))
        self._transmit(link, wire.Probe())
        self._transmit(link, wire.Padding(bytes(size)))

    def on_message(self, link: Connection, message: wire.Message, now: float, sent: int) -> None:
        """`sent` is the bytes that the member has sent so far, on all links."""
        match message:
            case wire.Probe():
                link.probed_at = now
            case wire.Padding() if link.probed_at is not None:
                self._transmit(link.number, wire.ProbeResult(now - link.probed_at))
                link.probed_at = None
            case wire.ProbeResult(seconds) if link.number == self._link:
                self._on_result(link.number, seconds, now, sent)

    def _on_result(self, link: int, seconds: float, now: float, bytes_sent: int) -> None:
        rate, most = self._size / max(seconds, 1e-4), min(self.enough * _LONG_ENOUGH, _MOST_BYTES)
        if seconds < _LONG_ENOUGH and self._size < most:
            size = min(_GROWTH * self._size, 1.5 * _LONG_ENOUGH * rate, 1.1 * most)
            self._send(link, int(size))
            return
        if self._last:  # A burst gets only a part of an uplink that other links keep full.
            rate = max(rate, (bytes_sent - self._last[1]) / (now - self._last[0]))
        self._rates.append(rate)
        self._link, self._last = 0, (now, bytes_sent)
        self.bandwidth = statistics.median_low(self._rates)

"""Asks one member about its swarm, without joining it."""

import contextlib
import json
import secrets
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from ...errors import PeerError
from ...wire import membership as wire
from .connections import CloseReason
from .endpoint import Endpoint, Event

_HEARTBEAT_SECONDS = 0.25  # A member's timeout is at least a second.
_BUSY = 20  # A member that answers only the heartbeats is given so many timeouts.
_FAILURES = {
    CloseReason.SILENT: (
        "did not answer. Start `torch-adc serve` or a member that listens there, and check the "
        "address, the port, and any firewall or port forwarding"
    ),
    CloseReason.WRONG_KEY: (
        "refused the handshake: it has a different key, or is not a member of a swarm. Set "
        "TORCH_ADC_KEY to the swarm's key"
    ),
}


def hello(address: str) -> wire.Hello:
    """Return a visitor's greeting. Every release answers it with its configuration."""
    return wire.Hello(secrets.token_hex(6), wire.VISITOR, address, False)


def config_in(refusal: wire.Refuse, address: str) -> dict[str, Any]:
    """Return a member's configuration without its version, or raise if that is another."""
    config = None
    with contextlib.suppress(ValueError, RecursionError):
        config = json.loads(refusal.config)
    if not isinstance(config, dict):
        raise failure(address, CloseReason.CLOSED)
    if (version := config.pop(wire.VERSION_KEY, None)) != wire.VERSION:
        raise PeerError(wire.other_version(address, version))
    return config


def failure(address: str, reason: CloseReason) -> PeerError:
    return PeerError(f"{address} {_FAILURES.get(reason, reason.value)}")


class Visit:
    """A connection to a member. Every method raises PeerError if that fails.

    Attributes:
        config: what all members have in common. It is empty at a server that has no model yet.
    """

    def __init__(self, endpoint: Endpoint, address: str, timeout: float) -> None:
        self.address, self._endpoint, self._timeout = address, endpoint, timeout
        self._number, self._arrived = endpoint.dial(address), deque[wire.Message | CloseReason]()
        self._beat_at = float("inf")
        self.send(hello(address))
        if not isinstance(refusal := self.receive(), wire.Refuse):
            raise failure(address, CloseReason.CLOSED)
        self.config, self._beat_at = config_in(refusal, address), 0.0

    def allow(self, length: int) -> None:
        """Accept messages of up to so many bytes."""
        self._endpoint.longest = max(self._endpoint.longest, length)

    def send(self, message: wire.Message) -> None:
        self._endpoint.send(self._number, message)

    def receive(self) -> wire.Message:
        """A member that is alive but busy has more time to answer than one that is silent."""
        heard_at = answered_at = time.monotonic()
        while not self._arrived:
            events, now = self._poll(), time.monotonic()
            heard_at = now if events else heard_at
            answered_at = now if any(each.content is None for each in events) else answered_at
            if now - heard_at > self._timeout:
                raise failure(self.address, CloseReason.SILENT)
            if now - answered_at > _BUSY * self._timeout:
                raise PeerError(f"{self.address} is too busy to answer: ask another member")
        if isinstance(message := self._arrived.popleft(), wire.Bye):
            message = CloseReason.CLOSED
        if isinstance(message, CloseReason):
            raise failure(self.address, message)
        return message

    def wait(self, seconds: float) -> None:
        """Keep the connection open for so long."""
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self._poll()

    def _poll(self) -> list[Event]:
        if time.monotonic() >= self._beat_at:
            self._beat_at = time.monotonic() + _HEARTBEAT_SECONDS
            self.send(wire.Ping(0, 0, 0, 0))
        events = self._endpoint.poll(_HEARTBEAT_SECONDS / 2)
        contents = (each.content for each in events)
        self._arrived += [c for c in contents if c is not None and not isinstance(c, wire.Pong)]
        return events

    def status(self) -> wire.Status:
        self.send(wire.StatusRequest())
        if not isinstance(status := self.receive(), wire.Status):
            raise failure(self.address, CloseReason.CLOSED)
        return status


@contextlib.contextmanager
def visit(secret: bytes, address: str, timeout: float) -> Iterator[Visit]:
    with Endpoint(secret, None, timeout) as endpoint:
        opened = Visit(endpoint, address, timeout)
        try:
            yield opened
        finally:
            opened.send(wire.Bye())

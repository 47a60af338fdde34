"""Finds out what a swarm trains, for a server that starts without a model."""

import json
import secrets
import time
from collections.abc import Callable
from typing import Any

from ...errors import PeerError
from ...wire import membership as wire
from . import visiting
from .connections import CloseReason
from .endpoint import Endpoint

_REDIAL = 0.2  # The peers are dialled anew after this part of the timeout.
_UNFIT = json.dumps({wire.VERSION_KEY: wire.VERSION, "algorithm": "SharedADC, as on any server,"})


class Lobby:
    """Answers every greeting with an empty configuration, to which a member replies with its own.

    Args:
        check: raises ValueError for a configuration that the server cannot hold.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        name: str,
        peers: list[str],
        timeout: float,
        check: Callable[[dict[str, Any]], object],
    ) -> None:
        self._endpoint, self._peers, self._timeout, self._check = endpoint, peers, timeout, check
        report = wire.Report(me := secrets.token_hex(6), 0, problems=("no model",))
        self._status = wire.Status(0, (wire.Standing(me, name, None, True, 0.0, report),))
        self._dialled: dict[int, str] = {}
        self._heard_at: dict[int, float] = {}
        self._dial_at = 0.0

    def poll(self, seconds: float) -> dict[str, Any] | None:
        """Return a configuration once one has come. Raise if a peer cannot be joined."""
        self._maintain(now := time.monotonic())
        for number, content in self._endpoint.poll(seconds):
            self._heard_at[number] = now
            if config := self._handle(number, content):
                return config
        return None

    def _maintain(self, now: float) -> None:
        for number in [n for n, at in self._heard_at.items() if now - at > self._timeout]:
            self._drop(number)
        if now >= self._dial_at:
            self._dial_at = now + _REDIAL * self._timeout
            for address in set(self._peers) - set(self._dialled.values()):
                number = self._endpoint.dial(address)
                self._dialled[number], self._heard_at[number] = address, now
                self._endpoint.send(number, visiting.hello(address))

    def _handle(self, number: int, content: object) -> dict[str, Any] | None:
        peer, send = self._dialled.get(number), self._endpoint.send
        match content:
            case None:
                pass
            case wire.Hello():
                send(number, wire.Refuse(wire.NO_CONFIG))
            case wire.Ping():
                send(number, wire.Pong(0))
            case wire.StatusRequest():
                send(number, self._status)
            case wire.Refuse():
                return self._on_config(number, content, peer)
            case CloseReason.WRONG_KEY | CloseReason.NO_SUCH_HOST if peer:
                raise visiting.failure(peer, content)
            case _:
                self._drop(number)
        return None

    def _on_config(self, number: int, said: wire.Refuse, peer: str | None) -> dict[str, Any] | None:
        """A peer that does not fit is the user's mistake. Any other member is just turned away."""
        try:
            if config := visiting.config_in(said, peer or ""):
                self._check(config)
        except (PeerError, ValueError):
            if peer:
                raise
            self._endpoint.send(number, wire.Refuse(_UNFIT))
            return None
        self._endpoint.send(number, wire.Bye())
        self._drop(number)
        return config

    def _drop(self, number: int) -> None:
        self._endpoint.drop(number)
        self._dialled.pop(number, None)
        self._heard_at.pop(number, None)

"""Decides whether a new member joins a swarm, founds one or gives up."""

import json

from ...errors import PeerError
from ...wire.membership import Welcome
from ..mesh import ConfigMismatch
from .connections import CloseReason

_GRACE = 0.2  # A seed that has not answered within so many timeouts is taken to be down.
_GETTING_READY = 4  # A server has so many timeouts to allocate a model.


class Bootstrap:
    """A member that is among its own seeds may found the swarm, if no other seed is in one.

    If several members may, the lowest ID does. If two do all the same, their swarms merge later.
    """

    def __init__(self, me: str, seeds: list[str], listed: bool, timeout: float, now: float) -> None:
        self.may_found = listed or not seeds
        self._me, self._timeout, self._began, self._yield_until = me, timeout, now, now
        self._awaited: tuple[str, float] = "", now  # That server has until then to get ready.
        self.pending = dict.fromkeys(seeds, CloseReason.SILENT)  # These seeds are dialled again.
        self._refusals: dict[str, CloseReason | ConfigMismatch | None] = dict.fromkeys(seeds)

    def welcomed(self, address: str, welcome: Welcome, now: float) -> None:
        if welcome.id == self._me:
            self.may_found |= self.pending.pop(address, None) is not None
            return
        self.failed(address, CloseReason.CLOSED if welcome.joined else CloseReason.NOT_JOINED)
        if welcome.joined or (welcome.may_found and welcome.id < self._me):
            self._yield_until = now + _GRACE * self._timeout

    def introduced(self, address: str, now: float) -> None:
        """Record that a server has been told of the model, and is making room for it."""
        self._awaited = address, now + _GETTING_READY * self._timeout

    def refused(self, address: str, config: str, own_config: str) -> None:
        try:
            self.failed(
                address, ConfigMismatch(address, json.loads(config), json.loads(own_config))
            )
        except (ValueError, RecursionError):
            self.failed(address, CloseReason.CLOSED)

    def failed(self, address: str, reason: CloseReason | ConfigMismatch) -> None:
        if address not in self.pending:
            return
        if isinstance(reason, ConfigMismatch) or reason is CloseReason.WRONG_KEY:
            self._refusals[address] = reason
            del self.pending[address]
        else:
            self.pending[address] = reason

    def decide(self, now: float) -> bool | Exception:
        """Return True to found a swarm, False to keep waiting, or the error to give up with."""
        waited = (now - self._began) / self._timeout
        if (self.pending and waited < _GRACE) or (now < self._yield_until and waited < 2):
            return False
        if self._awaited[0] in self.pending and now < self._awaited[1]:
            return False
        wrong_key = {}
        for address, refusal in self._refusals.items():
            if isinstance(refusal, ConfigMismatch):
                return refusal
            if refusal:
                wrong_key[address] = refusal
        if not wrong_key and (self.may_found or waited < 1):
            return self.may_found
        failures = wrong_key or self.pending
        reasons = " ".join(f"{address} {reason.value}." for address, reason in failures.items())
        took = "" if wrong_key else f" within timeout={self._timeout:g} s"
        return PeerError(f"no swarm could be joined{took}. {reasons}")

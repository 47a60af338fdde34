"""Whether a newcomer joins a swarm, founds one or gives up."""

import enum
import json

from ...errors import PeerError
from ...wire.membership import Welcome
from ..mesh import OtherTerms

_GRACE = 0.2  # of the timeout: how long the peers get before one of them is taken to be away


class Fault(enum.Enum):
    """Why a connection ended, as the end of a sentence about its address."""

    SILENT = (
        "did not answer. Start a member there first, raise timeout if it is still loading, and "
        "check the address, the port, and any firewall or port forwarding"
    )
    NO_SUCH_HOST = "has a host name that cannot be resolved. Check its spelling"
    KEY = (
        "refused the handshake: it has a different key, or is no member of a swarm. Give all "
        "members the same key"
    )
    CLOSED = "closed the connection. Start again, or name another member"
    LEFT = "has left the swarm. Name another member"
    SHORTAGE = (
        "could not be dialled, as this process is short of memory, threads or file descriptors. "
        "Free some, or raise their limit"
    )
    OUTSIDE = (
        "is itself waiting to join. Start one member without peers, or have each list its own "
        "address too"
    )


class Entry:
    """A member that finds itself among its peers may found the swarm, if none of them is in one.

    Of several that could, the lowest id does. If two do all the same, their swarms merge later.

    Attributes:
        may_found: whether it is among its peers.
    """

    def __init__(self, me: str, seeds: list[str], listed: bool, timeout: float, now: float) -> None:
        self.may_found = listed or not seeds
        self._me, self._timeout, self._began = me, timeout, now
        self._faults: dict[str, Fault | OtherTerms] = dict.fromkeys(seeds, Fault.SILENT)
        self._yield_until = now

    def due(self) -> list[str]:
        """The addresses that are worth dialling again."""
        return [address for address, fault in self._faults.items() if not _is_final(fault)]

    def found_itself(self, address: str) -> None:
        self.may_found |= self._faults.pop(address, None) is not None

    def welcomed(self, address: str, welcome: Welcome, now: float) -> None:
        self.failed(address, Fault.CLOSED if welcome.joined else Fault.OUTSIDE)
        if welcome.joined or (welcome.may_found and welcome.id < self._me):
            self._yield_until = now + _GRACE * self._timeout

    def refused(self, address: str, terms: str, own: str) -> None:
        try:
            self.failed(address, OtherTerms(address, json.loads(terms), json.loads(own)))
        except (ValueError, RecursionError):
            self.failed(address, Fault.CLOSED)

    def failed(self, address: str, fault: Fault | OtherTerms) -> None:
        if address in self._faults and not _is_final(self._faults[address]):
            self._faults[address] = fault

    def verdict(self, now: float) -> bool | Exception:
        """True to found a swarm, False to wait, or else why to give up."""
        waited = (now - self._began) / self._timeout
        final = [fault for fault in self._faults.values() if _is_final(fault)]
        if len(final) < len(self._faults) and waited < _GRACE:
            return False
        if now < self._yield_until and waited < 2:
            return False
        if self.may_found and not final:
            return True
        if not final and waited < 1:
            return False
        for fault in final:
            if isinstance(fault, OtherTerms):
                return fault
        reasons = [
            f"{address} {fault.value}."
            for address, fault in self._faults.items()
            if isinstance(fault, Fault) and (fault in final or not final)
        ]
        took = "" if final else f" within timeout={self._timeout:g} s"
        return PeerError(f"no swarm could be joined{took}. {' '.join(reasons)}")


def _is_final(fault: Fault | OtherTerms) -> bool:
    return fault is Fault.KEY or isinstance(fault, OtherTerms)

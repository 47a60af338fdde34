"""How the ranks of a job learn each other's ports, and open their links."""

import json
import secrets
import socket
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from ...errors import PeerError
from ..base import Rendezvous, Transport
from ..swarm import addresses, keys
from ..swarm.sockets import Sockets
from .transport import SocketTransport

_LONGEST_WAIT = 86_400  # seconds, which ZeroMQ's options still hold as milliseconds
_Result = TypeVar("_Result")


def connect(
    world: Rendezvous, peers: Collection[int], master: str | None, seconds: float
) -> Transport:
    """Collective. `master` is the host of the process group's store, if it has one."""
    seconds = min(seconds, _LONGEST_WAIT)
    master = master or socket.gethostname()
    offers = _together(world, lambda: (_own_address(master), secrets.token_hex(16)))
    hosts = [host for host, _ in offers]
    # The master's name may mean loopback to its own host alone.
    outer = next((host for host in hosts if not addresses.is_loopback(host)), hosts[0])
    listen = hosts[world.rank]
    if addresses.is_loopback(listen) and not addresses.is_loopback(outer):
        listen = "::" if ":" in outer else "0.0.0.0"

    def place(peer: int) -> str:
        hidden = addresses.is_loopback(hosts[peer]) and not addresses.is_loopback(outer)
        return master if hidden else addresses.in_zones(hosts[peer], [hosts[world.rank]])[0]

    made: list[SocketTransport] = []

    def begin() -> int | None:
        sockets = Sockets(keys.pairs(offers[0][1].encode()), addresses.joined(listen, 0), seconds)
        made.append(SocketTransport(sockets, world.rank, peers))
        return sockets.port

    try:
        ports = _together(world, begin)
        places = {peer: (place(peer), ports[peer]) for peer in peers}
        _together(world, lambda: made[0].open(places, seconds))
    except BaseException:
        for transport in made:
            transport.close()
        raise
    return made[0]


def _together(world: Rendezvous, work: Callable[[], _Result]) -> list[Any]:
    """Every rank's result. If the network fails one, all raise."""
    try:
        report: dict[str, Any] = {"result": work()}
    except OSError as error:
        report = {"error": str(error)}
    reports = [json.loads(each) for each in world.gather(json.dumps(report).encode())]
    for rank, each in enumerate(reports):
        if "error" in each:
            raise PeerError(
                f"rank {rank} could not open its links: {each['error']}. Hosts must reach each "
                "other directly, at the addresses from which they reach MASTER_ADDR"
            )
    return [each["result"] for each in reports]


def _own_address(towards: str) -> str:
    """Connecting a datagram socket looks up the route, and sends nothing."""
    found = socket.getaddrinfo(towards, 9, type=socket.SOCK_DGRAM)
    family, kind, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    with socket.socket(family, kind) as probe:
        probe.connect(address)
        return addresses.host_of(probe.getsockname())

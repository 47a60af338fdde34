"""A network in memory, with time of its own, on which a swarm's real code runs in one thread."""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import networkx

from torch_adc.transport.swarm import addresses
from torch_adc.transport.swarm.connections import Stage
from torch_adc.transport.swarm.driver import Driver
from torch_adc.transport.swarm.entry import Fault
from torch_adc.transport.swarm.membership import Whereabouts
from torch_adc.transport.swarm.sockets import on_the_wire
from torch_adc.wire import frames, membership

PORT = 7447


class Network:
    """Each host has an uplink of `rate` bytes a second, and a packet takes `latency` seconds.

    Attributes:
        apart: whether two hosts cannot reach each other. What they send waits, as under TCP.
    """

    def __init__(
        self, seed: int = 0, latency: float = 0.05, jitter: float = 0, rate: float = 2.5e6
    ) -> None:
        self.now, self.latency, self.jitter, self.rate = 0.0, latency, jitter, rate
        self.chance = random.Random(seed)
        self.hosts: dict[str, Host] = {}
        self.apart: Callable[[str, str], bool] = lambda _a, _b: False
        self._events: list[tuple[float, int, Callable[[], Any]]] = []
        self._order = itertools.count()

    def after(self, seconds: float, event: Callable[[], Any]) -> None:
        heapq.heappush(self._events, (self.now + seconds, next(self._order), event))

    def graph(self) -> networkx.Graph:
        """The live hosts that are in a swarm, and the links that both their ends have."""
        live = {
            host.id: host
            for host in self.hosts.values()
            if host.alive and host.entered and isinstance(host.membership.outcome, bool)
        }
        listed = {
            (me, each.member)
            for me, host in live.items()
            for each in host.membership.connections.values()
            if each.stage is Stage.LINKED
        }
        graph = networkx.empty_graph([host.name for host in live.values()])
        graph.add_edges_from((live[a].name, live[b].name) for a, b in listed if (b, a) in listed)
        return graph

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            due, _, event = heapq.heappop(self._events)
            self.now = max(self.now, due)
            event()
        self.now = max(self.now, end)

    def host(self, name: str, peers: Any = (), **options: Any) -> "Host":
        """A new member, in place of any earlier one of that name. Pass it as `swarm=`."""
        self.hosts[name] = Host(self, name, [f"{peer}:{PORT}" for peer in peers], **options)
        return self.hosts[name]


class _End:
    """Of a connection. `stream` has what it sent, each with when it may arrive."""

    def __init__(self, host: "Host", number: int, target: str) -> None:
        self.host, self.number, self.target = host, number, target
        self.other: _End | None = None
        self.stream: list[tuple[float, Any]] = []
        self.moving = False


class Host(Driver):
    """`listens=False` is NAT. `walled=True` listens behind a firewall that drops all calls.

    Attributes:
        frozen: it does nothing, and what comes waits.
        bytes_by_kind: of message.
    """

    watched = False

    def __init__(
        self,
        network: Network,
        name: str,
        seeds: list[str],
        listens: bool = True,
        walled: bool = False,
        timeout: float = 15,
    ) -> None:
        where = Whereabouts(port=PORT if listens else None, address=None, seeds=seeds)
        super().__init__(f"{network.chance.getrandbits(48):012x}", where, timeout)
        self.network, self.name, self._open = network, name, listens and not walled
        self.alive, self.frozen = True, False
        self.bytes_by_kind: Counter[str] = Counter()
        self._ends: dict[int, _End] = {}
        self._callers = itertools.count(-1, -1)
        self._free_at = 0.0

    def enter(self, *arguments: Any) -> None:
        super().enter(*arguments)
        self.soon(self._tick)

    def _tick(self) -> None:
        self.handle(self.membership.tick, self.now())
        self.network.after(self.tick, partial(self._when_awake, self._tick))

    def _when_awake(self, work: Callable[[], None]) -> None:
        if self.frozen and self.alive:
            self.network.after(self.tick, partial(self._when_awake, work))
        elif self.alive:
            work()

    def now(self) -> float:
        return self.network.now

    def wait(self, seconds: float) -> None:
        self.network.run(seconds)

    def soon(self, work: Callable[[], None]) -> None:
        self.network.after(0, partial(self._when_awake, work))

    defer = soon

    def arriving(self, link: int) -> tuple[int, int]:
        return 0, 0

    def repeat(self, seconds: float, step: Callable[[], Any]) -> None:
        """Call `step` after each such time, give or take a tenth, until it returns true."""

        def once() -> None:
            if not step():
                self.repeat(seconds, step)

        delay = seconds * self.network.chance.uniform(0.9, 1.1)
        self.network.after(delay, partial(self._when_awake, once))

    def kill(self, *, silently: bool = False) -> None:
        """As a process dies, whose kernel closes its connections, or else as a machine does."""
        self.alive = False
        for number in () if silently else list(self._ends):
            self.hang_up(number)

    def close(self) -> None:
        if self.alive and self.entered:
            self.handle(self.membership.leave)
        self.kill()

    def dial(self, connection: int, address: str) -> None:
        self._ends[connection] = _End(self, connection, addresses.split(address)[0])

    @property
    def takes_calls(self) -> bool:
        return self.alive and self.entered and self._open

    def accept(self, caller: _End) -> _End:
        end = _End(self, next(self._callers), caller.host.name)
        self._ends[end.number], end.other = end, caller
        return end

    def transmit(self, connection: int, message: membership.Message) -> None:
        if end := self._ends.get(connection):
            length = len(membership.encode(message)[1]) + 1
            for start in range(0, length, frames.PIECE):
                size = on_the_wire(min(frames.PIECE, length - start))
                self.bytes_sent += size
                self.bytes_by_kind[type(message).__name__] += size
                self._post(end, size, message if start + frames.PIECE >= length else Ellipsis)

    def hang_up(self, connection: int) -> None:
        if (end := self._ends.pop(connection, None)) and end.other:
            self._post(end, 0, None)

    def _post(self, end: _End, size: int, item: Any) -> None:
        """Short messages pass long ones of other connections, as TCP shares an uplink."""
        network = self.network
        if size > frames.PIECE:
            leaves = self._free_at = max(self._free_at, network.now) + size / network.rate
        else:
            leaves = network.now + size / network.rate * (1 + (self._free_at > network.now))
        delay = network.latency + network.chance.uniform(0, network.jitter)
        end.stream.append((leaves + delay, item))
        if not end.moving:
            end.moving = True
            network.after(leaves + delay - network.now, partial(self._move, end))

    def _move(self, end: _End) -> None:
        network = self.network
        target = end.other.host if end.other else network.hosts.get(end.target)
        blocked = target is None or target.frozen or network.apart(self.name, end.target)
        held = self.alive and self._ends.get(end.number) is end
        if held and not end.other and not blocked and target.takes_calls:
            end.other = target.accept(end)
        if blocked or not end.other:
            if held or (end.other and end.other.host.alive):
                network.after(self.tick, partial(self._move, end))
            return
        while end.stream and end.stream[0][0] <= network.now + 1e-9:
            end.other.host.take(end.other, end.stream.pop(0)[1])
        end.moving = bool(end.stream)
        if end.stream:
            network.after(end.stream[0][0] - network.now, partial(self._move, end))

    def take(self, end: _End, item: Any) -> None:
        """`item` is a message, an Ellipsis for a part of one, or None for the connection's end."""
        if not self.alive or self._ends.get(end.number) is not end:
            return
        if item is None:
            self.handle(self.membership.ended, end.number, Fault.CLOSED)
        elif item is Ellipsis:
            self.membership.heard(end.number, self.now())
        else:
            self.handle(self.membership.received, end.number, item, end.target, self.now())

"""Simulates a network and its time in memory, so that a swarm's real code runs in one thread."""

import heapq
import itertools
import math
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import networkx

from torch_adc.transport.swarm import addresses
from torch_adc.transport.swarm.connections import CloseReason, Stage
from torch_adc.transport.swarm.membership import Membership
from torch_adc.transport.swarm.sockets import wire_size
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
        """Return the live hosts that are in a swarm, and the links that both their ends have."""
        live = {
            host.id: host
            for host in self.hosts.values()
            if host.alive and host.entered and isinstance(host.outcome, bool)
        }
        listed = {
            (me, each.member)
            for me, host in live.items()
            for each in host.connections.values()
            if each.stage is Stage.LINKED and not each.direct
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
        """Add a member, in place of any earlier one of that name. Pass it as `swarm=`."""
        self.hosts[name] = Host(self, name, [f"{peer}:{PORT}" for peer in peers], **options)
        return self.hosts[name]


class _End:
    """This is one end of a connection. `stream` has what it sent, with arrival times and sizes."""

    def __init__(self, host: "Host", number: int, target: str) -> None:
        self.host, self.number, self.target = host, number, target
        self.other: _End | None = None
        self.stream: list[tuple[float, Any, int]] = []
        self.moving = False


class Host(Membership):
    """A host behind NAT has `listens=False`. A `firewalled` one listens, but cannot be reached.

    Attributes:
        frozen: while it is true, the host does nothing and its incoming messages wait.
        rate, latency: if set, these replace the network's for what this host sends.
        downlink: the bytes a second that it can receive.
        bytes_by_kind: the bytes sent, by the name of the message's class.
    """

    watched = False

    def __init__(
        self,
        network: Network,
        name: str,
        seeds: list[str],
        listens: bool = True,
        firewalled: bool = False,
        timeout: float = 15,
        downlink: float = math.inf,
    ) -> None:
        member = f"{network.chance.getrandbits(48):012x}"
        super().__init__(member, name, PORT if listens else None, None, seeds, timeout)
        self.network, self.name, self._reachable = network, name, listens and not firewalled
        self.alive, self.frozen = True, False
        self.bytes_by_kind: Counter[str] = Counter()
        self._ends: dict[int, _End] = {}
        self._accepted = itertools.count(-1, -1)
        self.rate: float | None = None
        self.latency: float | None = None
        self.downlink = downlink
        self._free_at = self._short_at = self._received_at = 0.0

    def enter(self, *arguments: Any) -> None:
        super().enter(*arguments)
        self.call_soon(self._tick)

    def _tick(self) -> None:
        self.tick()
        self.network.after(self.tick_seconds, partial(self._when_awake, self._tick))

    def _when_awake(self, work: Callable[[], None]) -> None:
        if self.frozen and self.alive:
            self.network.after(self.tick_seconds, partial(self._when_awake, work))
        elif self.alive:
            work()

    def now(self) -> float:
        return self.network.now

    def wait(self, seconds: float) -> None:
        self.network.run(seconds)

    def call_soon(self, work: Callable[[], None]) -> None:
        self.network.after(0, partial(self._when_awake, work))

    defer = call_soon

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
        """Die like a process, whose kernel closes its connections, or `silently` like a machine."""
        self.alive = False
        for number in () if silently else list(self._ends):
            self.disconnect(number)

    def close(self) -> None:
        if self.alive and self.entered:
            if self.before_leaving:
                self.before_leaving()
                self.network.run(0)
            self.leave()
        self.kill()

    def dial(self, number: int, address: str) -> None:
        self._ends[number] = _End(self, number, addresses.split(address)[0])

    @property
    def accepts_connections(self) -> bool:
        return self.alive and self.entered and self._reachable

    @property
    def links(self) -> int:
        return sum(each.stage is Stage.LINKED for each in self.connections.values())

    def accept(self, dialler: _End) -> _End:
        end = _End(self, next(self._accepted), dialler.host.name)
        self._ends[end.number], end.other = end, dialler
        return end

    def transmit(self, number: int, message: membership.Message) -> None:
        if end := self._ends.get(number):
            length = len(membership.encode(message)[1]) + 1
            for start in range(0, length, frames.FRAME_BYTES):
                size = wire_size(min(frames.FRAME_BYTES, length - start))
                self.bytes_sent += size
                self.bytes_by_kind[type(message).__name__] += size
                self._post(end, size, message if start + frames.FRAME_BYTES >= length else Ellipsis)

    def disconnect(self, number: int) -> None:
        if (end := self._ends.pop(number, None)) and end.other:
            self._post(end, 0, None)

    def _post(self, end: _End, size: int, item: Any) -> None:
        """Frames leave one after another, but short ones pass the long of other connections."""
        network, rate = self.network, self.rate or self.network.rate
        if size > frames.FRAME_BYTES:
            leaves = self._free_at = max(self._free_at, network.now) + size / rate
        else:
            shared = 1 + (self._free_at > network.now)
            leaves = self._short_at = max(self._short_at, network.now) + size / rate * shared
        delay = (self.latency or network.latency) + network.chance.uniform(0, network.jitter)
        end.stream.append((leaves + delay, item, size))
        if not end.moving:
            end.moving = True
            network.after(leaves + delay - network.now, partial(self._move, end))

    def admit(self, size: int) -> float:
        """Return when the downlink will have carried a frame."""
        self._received_at = max(self._received_at, self.network.now) + size / self.downlink
        return self._received_at

    def _move(self, end: _End) -> None:
        network = self.network
        target = end.other.host if end.other else network.hosts.get(end.target)
        blocked = target is None or target.frozen or network.apart(self.name, end.target)
        held = self.alive and self._ends.get(end.number) is end
        if held and not end.other and not blocked and target.accepts_connections:
            end.other = target.accept(end)
        if blocked or not end.other:
            if held or (end.other and end.other.host.alive):
                network.after(self.tick_seconds, partial(self._move, end))
            return
        target = end.other.host
        while end.stream and end.stream[0][0] <= network.now + 1e-9:
            _, item, size = end.stream.pop(0)
            if size and target.downlink < math.inf:  # Connections take turns, frame by frame.
                end.stream.insert(0, (target.admit(size), item, 0))
            else:
                target.take(end.other, item)
        end.moving = bool(end.stream)
        if end.stream:
            network.after(end.stream[0][0] - network.now, partial(self._move, end))

    def take(self, end: _End, item: Any) -> None:
        """`item` is a message, an Ellipsis for a part of one, or None for the connection's end."""
        if not self.alive or self._ends.get(end.number) is not end:
            return
        if item is None:
            self.on_closed(end.number, CloseReason.CLOSED)
        elif item is Ellipsis:
            self.on_part(end.number)
        else:
            self.on_message(end.number, item, end.target)

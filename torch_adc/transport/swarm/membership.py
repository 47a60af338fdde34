"""Implements the protocol by which one member joins a swarm and keeps its links.

It has no sockets, threads or clock of its own, so any order of faults can be tested in one process.
"""

import contextlib
import hashlib
import itertools
import json
from abc import abstractmethod
from collections.abc import Callable, Set
from functools import partial
from typing import Any, cast

from ...wire import membership as wire
from ...wire.frames import FRAME_BYTES
from ..mesh import Clock, Health, Member, Mesh, MeshListener, Progress, RoleListener
from . import addresses
from .attendance import Attendance
from .board import Board
from .bootstrap import Bootstrap
from .connections import CloseReason, Connection, Stage, Target
from .direct import DirectLinks
from .directory import Directory
from .isolation import IsolationMonitor
from .planner import MAX_LINKS, LinkPlanner, target_degree
from .probing import Prober

_HEARTBEATS = 15  # So many heartbeat periods make one timeout.
_TICKS = 5  # So many ticks make one heartbeat period.
_MAX_DIALS = 8  # So many addresses beyond the seeds may be dialled at a time.
_LEAVING = 3  # A leaving member waits out so many periods of silence, unless it is sending a model.
_OUTAGE = 1.5  # A link that works carries a ping within so many periods.
_ACKNOWLEDGE = 0.25  # The parts of a long message are acknowledged every so many seconds.
_HEARTBEAT = wire.Records(())  # Unlike a ping, this needs no answer.
_OPEN = Stage.LINKED, Stage.VISITING


class Membership(Mesh):
    """A subclass supplies the network, and calls `tick` and the `on_` methods from one thread.

    The connections that this member dials have positive numbers, and all others negative ones.

    Attributes:
        port: where this member listens, if it does.
        seeds: the addresses of other members that the user gave.
        outcome: whether this member founded the swarm, or why it could not join one, once known.
    """

    def __init__(
        self,
        me: str,
        name: str,
        port: int | None,
        address: str | None,
        seeds: list[str],
        timeout: float,
    ) -> None:
        """If `address` is None, the member learns from others how they reach it."""
        self.id, self.port, self.seeds, self.timeout = me, port, seeds, timeout
        self.name, self.clock, self.progress, self.bytes_sent = name, Clock(), Progress(), 0
        self.entered = self.leaving = False
        self.connections: dict[int, Connection] = {}
        self.outcome: bool | Exception | None = None
        self._address, self._period = address, timeout / _HEARTBEATS
        self.tick_seconds = self._period / _TICKS
        self._directory = Directory(me, name, (address,) if address else ())
        self._planner = LinkPlanner(self._directory, seeds, timeout)
        self._isolation = IsolationMonitor(self.clock, timeout)
        self._direct = DirectLinks(self._directory, self._period)
        self._prober = Prober(self.transmit)
        self._board = Board(self, self._directory, self._prober, self._period)
        self._attendance = Attendance(me, self._period)
        self._role: wire.Role | None = None
        self._roster: tuple[object, list[wire.MemberRecord]] = None, []
        self._links: dict[str, Connection] = {}  # These are the links of the graph.
        self._announced: set[int] = set()  # The listener knows of these links.
        self._numbers = itertools.count(1)

    @abstractmethod
    def dial(self, number: int, address: str) -> None: ...

    @abstractmethod
    def transmit(self, number: int, message: wire.Message) -> None:
        """Queue a message on a connection, or do nothing if that has closed."""

    @abstractmethod
    def disconnect(self, number: int) -> None:
        """Close a connection. What was sent last should still arrive, if that takes a moment."""

    @abstractmethod
    def call_soon(self, work: Callable[[], None]) -> None:
        """Run `work` in the network thread, after the present event."""

    def enter(self, config: dict[str, Any], longest: int, listener: MeshListener) -> None:
        self._config = json.dumps({wire.VERSION_KEY: wire.VERSION} | config)
        self._digest = hashlib.sha256(self._config.encode()).hexdigest()[:16]
        self._heartbeat_at = self._dial_at = now = self.now()
        others = [seed for seed in self.seeds if seed != self._address]
        may_found = self.serves or others != self.seeds
        self._bootstrap = Bootstrap(self.id, others, may_found, self.timeout, now)
        self._listener, self.entered = listener, True

    def founded(self) -> bool | None:
        if isinstance(outcome := self.outcome, Exception):
            raise outcome
        return outcome

    def members(self) -> list[Member]:
        return [
            Member(
                record.id, next(iter(record.addresses), None), record.id in self._links, record.name
            )
            for record in (self._directory.present() if self.entered else ())
        ]

    def status(self) -> wire.Status:
        return self._board.status(list(self.connections.values()))

    def describe(self, member: str) -> str:
        record = self._directory.records.get(member)
        return record.described if record else f"member {member}"

    def bandwidth(self, enough: float) -> float:
        self._prober.enough = enough
        return self._prober.bandwidth

    def publish(self, role: wire.Role) -> None:
        def publish_now() -> None:
            self._role = role
            self._publish()
            self._share_news()

        self.call_soon(publish_now)

    def link_to(self, members: Set[str]) -> None:
        def dial_now() -> None:
            self._direct.wanted = members
            self._dial_direct()

        self.call_soon(dial_now)

    def send(self, link: int, data: bytes) -> None:
        def send_now() -> None:
            if (connection := self.connections.get(link)) and connection.stage in _OPEN:
                if len(data) > FRAME_BYTES:
                    connection.long_sent_at = self.now()
                self.transmit(link, wire.Data(data))

        self.call_soon(send_now)

    def drop(self, link: int) -> None:
        self.call_soon(partial(self.on_closed, link, CloseReason.CLOSED))

    def health(self, link: int) -> Health:
        connection = self.connections.get(link)
        return connection.health if connection else Health()

    def silence(self, link: int) -> float:
        connection = self.connections.get(link)
        return self.now() - connection.heard_at if connection else 0.0

    def is_sending(self, link: int) -> bool:
        connection = self.connections.get(link)
        return connection is not None and connection.long_sent_at is not None

    def tick(self) -> None:
        """Do whatever is due. It must be called every `tick_seconds`."""
        now = self.now()
        for each in list(self.connections.values()):
            brief = self.leaving and each.long_sent_at is None
            if now - each.heard_at > (_LEAVING * self._period if brief else self.timeout):
                self.on_closed(each.number, CloseReason.SILENT)
        if heartbeat := now >= self._heartbeat_at:
            self._heartbeat_at = now + self._period
        if self.leaving and heartbeat:
            for number in self.connections:  # Only a send shows that a dialling end has gone.
                self.transmit(number, _HEARTBEAT)
        if self.leaving or isinstance(self.outcome, Exception):
            return
        if not self.serves:
            self._isolation.warn_if_due(now)
        if self.outcome is None:
            self._try_to_join(heartbeat)
        if now >= self._dial_at:
            self._add_link(now)
        if heartbeat:
            self._maintain(now)
        self._dial_direct()
        self._share_news()
        if self._prober.is_due(now):  # Padding would slow down a member's download.
            ready = {
                each.id for each in self._present_or_linked() if each.role and each.role.has_model
            }
            self._prober.measure([each.number for each in self._linked() if each.member in ready])
        if self.outcome is not None and self._attendance.is_wanted:
            self._attendance.update(self._present_or_linked(), now)

    def _share_news(self) -> None:
        for link in self._links.values():
            self._send_records(link)
        if self._role and not self.leaving:
            cast(RoleListener, self._listener).on_tick(self._present_or_linked())

    def _present_or_linked(self) -> list[wire.MemberRecord]:
        """A direct link keeps a member present while the graph is being mended."""
        if (hops := self._directory.hops()) is not self._roster[0]:
            members = hops | dict.fromkeys((each.member for each in self._linked()), 0)
            self._roster = hops, list(filter(None, map(self._directory.records.get, members)))
        return self._roster[1]

    def _linked(self) -> list[Connection]:
        return [each for each in self.connections.values() if each.stage is Stage.LINKED]

    def _dial_direct(self) -> None:
        if self._direct.wanted and not self.leaving:
            for target in self._direct.to_dial(self.connections.values(), self.now()):
                self._connect(target)

    def on_part(self, number: int) -> None:
        """Acknowledge a part of a long message, behind which the sender's pings have to wait."""
        if connection := self.connections.get(number):
            connection.heard(now := self.now(), _OUTAGE * self._period)
            if connection.stage is Stage.LINKED and now - connection.acknowledged_at > _ACKNOWLEDGE:
                connection.acknowledged_at = now
                self.transmit(number, _HEARTBEAT)

    def on_message(self, number: int, message: wire.Message, host: str) -> None:
        now = self.now()
        if isinstance(message, wire.Hello) and number < 0 and number not in self.connections:
            self.connections[number] = Connection(number, None, now, now)
        if (connection := self.connections.get(number)) is None:
            if not isinstance(message, wire.Bye):  # The end that dialled has to close the socket.
                self.transmit(number, wire.Bye())
            self.disconnect(number)
            return
        connection.heard(now, _OUTAGE * self._period)
        match connection.stage, message:
            case _, wire.Bye(leaving):
                self._close(connection, CloseReason.LEFT if leaving else CloseReason.CLOSED)
            case Stage.LINKED | Stage.VISITING, wire.Data(payload):
                self._listener.on_data(number, payload)
            case Stage.VISITING, wire.Ping(microseconds):
                self.transmit(number, wire.Pong(microseconds))
            case Stage.VISITING, wire.StatusRequest():
                self.transmit(number, self.status())
            case Stage.LINKED, wire.Reports(reports):
                self._board.add(reports, connection.member)
            case Stage.LINKED, wire.Probe() | wire.Padding() | wire.ProbeResult():
                self._prober.on_message(connection, message, now, self.bytes_sent)
            case Stage.LINKED, wire.Ping(microseconds, clock, stepped_to, run):
                connection.on_ping(stepped_to, now)
                if self.clock.run in (0, run):
                    self.clock.hear(clock)
                self.transmit(number, wire.Pong(microseconds))
            case Stage.LINKED, wire.Pong(microseconds):
                connection.on_pong(microseconds / 1e6, now)
            case Stage.LINKED, wire.Records(records):
                self._spread(self._directory.merge(records))
                for record in records:
                    if self._directory.records[record.id].version == record.version:
                        connection.owed.pop(record.id, None)
                if records and self._role and not self._role.has_model:  # A newcomer is waiting.
                    self._share_news()
            case Stage.LINKED, wire.RecordRequest(ids):
                connection.owed |= dict.fromkeys(ids)
            case Stage.OPENED, wire.Hello() if not connection.target and not self.leaving:
                self._on_hello(connection, message, host)
            case Stage.OPENED, wire.Welcome() if connection.target:
                self._on_welcome(connection, connection.target, message)
            case Stage.OPENED, wire.Refuse(wire.NO_CONFIG) if connection.target:
                self._bootstrap.introduced(connection.target.address, now)
                self.transmit(number, wire.Refuse(self._config))
            case Stage.OPENED, wire.Refuse(config) if connection.target:
                self._bootstrap.refused(connection.target.address, config, self._config)
                self._close(connection)
            case Stage.GREETED, wire.LinkRequest() if self._grants(connection, message):
                self.transmit(number, wire.LinkGrant())
                self.reached, connection.direct = True, message.direct
                self._link(connection)
            case Stage.REQUESTED, wire.LinkGrant() if connection.direct:
                self._link(connection)
            case Stage.REQUESTED, wire.LinkGrant() if connection.member not in self._links:
                self._link(connection)
            case stage, _ if stage is not Stage.CLOSING:
                self._close(connection)

    def on_closed(self, number: int, reason: CloseReason) -> None:
        if (connection := self.connections.get(number)) is None:
            self.disconnect(number)
            return
        if connection.target and connection.stage is Stage.OPENED:
            self._bootstrap.failed(connection.target.address, reason)
        if (
            connection.stage is Stage.LINKED
            and reason is CloseReason.SILENT
            and not connection.direct
        ):
            self._planner.timed_out(connection.member)
        self._close(connection, reason)

    def drop_all(self) -> None:
        """Close everything, after resource exhaustion may have left any event half handled."""
        for link in list(self._links.values()):
            self._unlink(link, CloseReason.EXHAUSTED)
        self._publish()
        for number in sorted(self._announced):
            self._announce_end(number)
        for number in self.connections:
            self.transmit(number, wire.Bye())
            self.disconnect(number)
        self.connections.clear()

    def leave(self) -> None:
        """Say goodbye. Each connection stays until its answer shows that everything has arrived."""
        self.leaving = True
        for connection in list(self.connections.values()):
            if connection.stage is Stage.LINKED:
                self._unlink(connection, CloseReason.LEFT)
                self.transmit(connection.number, wire.Bye(leaving=True))
                connection.stage = Stage.CLOSING
            else:
                self._close(connection)

    def _open(self, target: Target) -> None:
        unlinked = (each for each in self.connections.values() if each.stage is not Stage.LINKED)
        pending = [each.target.address for each in unlinked if each.target and not each.direct]
        if target.address not in pending and len(pending) < _MAX_DIALS + len(self.seeds):
            self._connect(target)

    def _connect(self, target: Target) -> None:
        number, now = next(self._numbers), self.now()
        self.connections[number] = Connection(number, target, now, now, direct=target.direct)
        self.dial(number, target.address)
        joining = self.outcome is None and target.member is None
        self.transmit(number, wire.Hello(self.id, self._digest, target.address, joining))

    def _on_hello(self, connection: Connection, hello: wire.Hello, host: str) -> None:
        if hello.config_digest != self._digest:
            self.transmit(connection.number, wire.Refuse(self._config))
            connection.stage = Stage.CLOSING
            if hello.config_digest == wire.VISITOR:
                connection.stage = Stage.VISITING
                self._announced.add(connection.number)
                self._listener.on_visitor(connection.number)
            return
        connection.stage, connection.member = Stage.GREETED, hello.id
        self._learn_address(hello.address)
        joined = isinstance(self.outcome, bool)
        records = self._directory.present() if joined and hello.joining else ()
        welcome = wire.Welcome(self.id, host, joined, self._bootstrap.may_found, records)
        self.transmit(connection.number, welcome)

    def _on_welcome(self, connection: Connection, target: Target, welcome: wire.Welcome) -> None:
        connection.stage, connection.member, connection.since = (
            Stage.GREETED,
            welcome.id,
            self.now(),
        )
        self._planner.answered(target.address, welcome.id)
        self._bootstrap.welcomed(target.address, welcome, self.now())
        if self.port and welcome.id != self.id:
            self._learn_address(addresses.joined(welcome.host, self.port))
        if welcome.id == self.id or not welcome.joined:
            self._close(connection)
            return
        if target.direct:
            self._request_direct_link(connection)
            return
        merging = welcome.id not in self._directory.hops() and self.outcome is not None
        self._spread(self._directory.merge(welcome.records))
        record = self._directory.records.get(welcome.id)
        # All new members may name the same seed. If it has enough links, they try others first.
        if welcome.records and record and len(record.links) > target_degree(len(welcome.records)):
            self._dial_at = self.now()
        else:
            self._request_link(connection, forced=target.forced or merging, urgent=merging)

    def _requested(self) -> set[str]:
        requested = (each for each in self.connections.values() if each.stage is Stage.REQUESTED)
        return {each.member for each in requested if not each.direct}

    def _request_direct_link(self, connection: Connection) -> None:
        if self._direct.is_surplus(connection, self.connections.values()):
            self._close(connection)
        else:
            connection.stage = Stage.REQUESTED
            self.transmit(connection.number, wire.LinkRequest(urgent=False, direct=True))

    def _request_link(self, connection: Connection, *, forced: bool, urgent: bool) -> None:
        taken = {*self._requested(), *self._links}
        if connection.member in taken or not (forced or self._planner.needs_link(len(taken))):
            self._close(connection)
        else:
            connection.stage, connection.since = Stage.REQUESTED, self.now()
            self.transmit(connection.number, wire.LinkRequest(urgent))

    def _grants(self, connection: Connection, request: wire.LinkRequest) -> bool:
        """If two members request a link of each other at once, the lower ID's request wins."""
        if request.direct:
            return not connection.target and connection.member != self.id and bool(self._role)
        crossed = self.id < connection.member and connection.member in self._requested()
        new = connection.member not in self._links and connection.member != self.id
        has_room = request.urgent or len(self._links) < MAX_LINKS
        return not connection.target and has_room and new and not crossed

    def _link(self, connection: Connection) -> None:
        connection.stage, connection.since = Stage.LINKED, self.now()
        if connection.direct:
            self._ping(connection)
            self._announced.add(connection.number)
            cast(RoleListener, self._listener).on_direct_link(connection.number, connection.member)
            return
        self._links[connection.member] = connection
        self._planner.linked(connection.member)
        self._isolation.linked(self.describe(connection.member))
        self.outcome = False if self.outcome is None else self.outcome
        connection.owed = dict.fromkeys(self._directory.hops())
        self._publish()
        self._send_records(connection)
        self._ping(connection)
        self._dial_at = self.now() + self.tick_seconds
        self._announced.add(connection.number)
        self._listener.on_link(connection.number, connection.member)

    def _close(self, connection: Connection, reason: CloseReason = CloseReason.CLOSED) -> None:
        if connection.stage is Stage.LINKED:
            self._unlink(connection, reason)
        self._announce_end(connection.number)
        if connection.stage not in (Stage.OPENED, Stage.CLOSING):
            self.transmit(connection.number, wire.Bye())
        del self.connections[connection.number]
        self.disconnect(connection.number)

    def _unlink(self, link: Connection, reason: CloseReason) -> None:
        self._roster = None, []
        if not link.direct:
            del self._links[link.member]
            if not self._links:
                knows_others = len(self._directory.records) > 2
                self._isolation.lost_last_neighbor(self.describe(link.member), reason, knows_others)
            self._publish()
        self._announce_end(link.number)

    def _announce_end(self, number: int) -> None:
        if number in self._announced:
            self._listener.on_end(number)
            self._announced.discard(number)

    def _try_to_join(self, redial: bool) -> None:
        seeds = list(self._bootstrap.pending)
        if outcome := self._bootstrap.decide(self.now()):
            self.outcome = outcome
            if seeds:
                self._isolation.found_nobody(seeds)
        elif redial:
            for address in seeds:
                self._open(Target(address))

    def _add_link(self, now: float) -> None:
        """Dial one member a period, without waiting for dials that a firewall may have dropped."""
        self._dial_at = now + self._period
        for each in list(self.connections.values()):
            if (
                each.target
                and each.stage is Stage.GREETED
                and now - each.since > 1.5 * self._period
            ):
                self._request_link(each, forced=False, urgent=not self._links)
        needed = self._planner.needs_link(len(self._links))
        if needed and (target := self._planner.new_neighbor(self._connected(), now)):
            self._open(target)

    def _connected(self) -> set[str]:
        return {self.id, *(each.member for each in self.connections.values() if not each.direct)}

    def _maintain(self, now: float) -> None:
        links = list(self._links.values())
        for link in self._linked():
            if link.direct and now - link.since > self.timeout and not self._direct.is_needed(link):
                self._close(link)
            else:
                self._ping(link)
        if self.outcome is None:
            return
        for member, reports in self._board.heartbeat(self._linked(), self._links).items():
            self.transmit(self._links[member].number, wire.Reports(reports))
        for target in self._planner.search(self._connected(), now):
            self._open(target)
        if unknown := self._planner.prune(now):
            for link in links:
                self.transmit(link.number, wire.RecordRequest(tuple(unknown)))
        if links and (surplus := self._planner.surplus_neighbor(max(e.since for e in links), now)):
            self._close(self._links[surplus])

    def _ping(self, link: Connection) -> None:
        run, clock = self.clock.run, self.clock  # The run is read first, as a step may change it.
        self.transmit(
            link.number, wire.Ping(int(self.now() * 1e6), clock.now, clock.stepped_to, run)
        )

    def _learn_address(self, address: str) -> None:
        known = self._directory.own.addresses
        with contextlib.suppress(ValueError):
            if not self._address and address not in known:
                ranked = sorted(
                    [*known, address], key=lambda a: addresses.is_loopback(addresses.split(a)[0])
                )
                self._publish(tuple(ranked[: wire.MAX_ADDRESSES]))

    def _publish(self, new_addresses: tuple[str, ...] = ()) -> None:
        """Bring this member's own record up to date, and pass it on if it has changed."""
        known = new_addresses or self._directory.own.addresses
        if self._directory.update_own(known, self._links, self._role):
            self._spread([self.id])

    def _spread(self, members: list[str]) -> None:
        for link in self._links.values() if members else ():
            link.owed |= dict.fromkeys(members)

    def _send_records(self, link: Connection) -> None:
        if link.owed:
            records = tuple(filter(None, map(self._directory.records.get, link.owed)))
            link.owed = {}
            self.transmit(link.number, wire.Records(records))

"""One member's part in keeping a swarm linked: events in, actions out.

It has no sockets, threads or time of its own, so any order of faults can be played in one process.
"""

import contextlib
import hashlib
import itertools
import json
import random
from dataclasses import dataclass
from typing import Any

from ...wire import membership as wire
from ...wire.frames import PIECE
from ..mesh import Clock, Member
from . import addresses
from .company import Company
from .connections import Action, Connection, Deliver, Dial, HangUp, LinkDown, LinkUp, Send, Stage
from .directory import Directory
from .entry import Entry, Fault
from .wiring import MOST_LINKS, Call, Wiring, wanted

BEATS = 15  # signs of life in a timeout
TICKS = 5  # that are due in a beat
_MOST_CALLS = 8  # under way at a time, beyond those to the seeds
_PARTING = 3  # beats of silence for which a leaving member waits, if nothing long is on its way
_OUTAGE = 1.5  # beats of silence, in which a link that works would have carried a ping
_CONFIRM = 0.25  # seconds between signs of life to the sender of a long message, for any timeout
_SIGN_OF_LIFE = wire.Records(())  # unlike a ping, it needs no answer


@dataclass(frozen=True, kw_only=True)
class Whereabouts:
    """Where a member is, and where it looks for others.

    Attributes:
        port: where it listens, if it does.
        address: how others reach it. If None, it learns that from them.
    """

    port: int | None
    address: str | None
    seeds: list[str]


class Membership:
    """Its own connections have positive numbers, and those that others open negative ones.

    Attributes:
        actions: to be carried out in order, and removed.
        outcome: once known, whether it founded the swarm, or why it could not enter one.
    """

    def __init__(
        self, me: str, where: Whereabouts, terms: dict[str, Any], timeout: float, now: float
    ) -> None:
        self.clock = Clock()
        self.actions: list[Action] = []
        self.connections: dict[int, Connection] = {}
        self.outcome: bool | Exception | None = None
        self._me, self._where, self._timeout, self._beat = me, where, timeout, timeout / BEATS
        self._terms = json.dumps({"swarm version": wire.VERSION} | terms)
        self._digest = hashlib.sha256(self._terms.encode()).hexdigest()[:16]
        self._directory = Directory(me, (where.address,) if where.address else ())
        self._wiring = Wiring(self._directory, where.seeds, timeout, random.Random(me))
        others = [seed for seed in where.seeds if seed != where.address]
        self._entry = Entry(me, others, others != where.seeds, timeout, now)
        self._company = Company(self.clock, timeout)
        self._links: dict[str, Connection] = {}
        self._numbers = itertools.count(1)
        self._beat_at = self._call_at = now
        self._leaving = False

    def members(self) -> list[Member]:
        return [
            Member(card.id, next(iter(card.addresses), None), card.id in self._links)
            for card in self._directory.present()
        ]

    # Events

    def tick(self, now: float) -> None:
        """Call `TICKS` times a beat."""
        for each in list(self.connections.values()):
            brief = self._leaving and each.long_sent_at is None
            if now - each.heard_at > (_PARTING * self._beat if brief else self._timeout):
                self.ended(each.number, Fault.SILENT)
        if self._leaving and now >= self._beat_at:
            self._beat_at = now + self._beat
            for each in self.connections.values():  # only a send shows that a caller has gone
                self._send(each, _SIGN_OF_LIFE)
        if self._leaving or isinstance(self.outcome, Exception):
            return
        self._company.review(now)
        if self.outcome is None:
            self._try_to_enter(now)
        if now >= self._call_at:
            self._fill(now)
        if now >= self._beat_at:
            self._beat_at = now + self._beat
            self._maintain(now)
        for link in self._links.values():
            self._pass_on_cards(link)

    def heard(self, number: int, now: float) -> None:
        """A part of a message has come. The sender's pings wait behind it, so it gets no pongs."""
        if connection := self.connections.get(number):
            connection.heard(now, _OUTAGE * self._beat)
            if connection.stage is Stage.LINKED and now - connection.confirmed_at > _CONFIRM:
                connection.confirmed_at = now
                self._send(connection, _SIGN_OF_LIFE)

    def send(self, number: int, data: bytes, now: float) -> None:
        if (link := self.connections.get(number)) and link.stage is Stage.LINKED:
            link.long_sent_at = now if len(data) > PIECE else link.long_sent_at
            self._send(link, wire.Data(data))

    def received(self, number: int, message: wire.Message, host: str, now: float) -> None:
        if isinstance(message, wire.Hello) and number < 0 and number not in self.connections:
            self.connections[number] = Connection(number, None, now, now)
        if (connection := self.connections.get(number)) is None:
            if not isinstance(message, wire.Bye):  # a listener's hang-up closes no connection
                self.actions.append(Send(number, wire.Bye()))
            self.actions.append(HangUp(number))
            return
        connection.heard(now, _OUTAGE * self._beat)
        dialled = connection.call is not None
        match connection.stage, message:
            case _, wire.Bye(leaving):
                self._close(connection, Fault.LEFT if leaving else Fault.CLOSED)
            case Stage.LINKED, _:
                self._on_a_link(connection, message, now)
            case Stage.PARTING, _:
                pass
            case Stage.OPENED, wire.Hello() if not dialled:
                self._greet(connection, message, host)
            case Stage.OPENED, wire.Welcome() if connection.call:
                self._welcomed(connection, connection.call, message, now)
            case Stage.OPENED, wire.Refuse() if connection.call:
                self._entry.refused(connection.call.address, message.config, self._terms)
                self._close(connection)
            case Stage.GREETED, wire.LinkRequest() if not dialled and self._grants(
                connection, message
            ):
                self._send(connection, wire.LinkGrant())
                self._link(connection, now)
            case Stage.ASKED, wire.LinkGrant() if connection.member not in self._links:
                self._link(connection, now)
            case _:
                self._close(connection)

    def ended(self, number: int, fault: Fault) -> None:
        if connection := self.connections.get(number):
            if connection.call and connection.stage is Stage.OPENED:
                self._entry.failed(connection.call.address, fault)
            if connection.stage is Stage.LINKED and fault is Fault.SILENT:
                self._wiring.fell_silent(connection.member)
            self._close(connection, fault)

    def drop_all(self) -> None:
        """After an event that a shortage cut short, and that may have left anything half done."""
        for link in list(self._links.values()):
            self._unlink(link, Fault.SHORTAGE)
        self._revise(self._directory.own.addresses)
        for number in self.connections:
            self.actions += Send(number, wire.Bye()), HangUp(number)
        self.connections.clear()

    def leave(self) -> None:
        """It has left once it has no connection. Each neighbour's answer shows that all arrived."""
        self._leaving = True
        for connection in list(self.connections.values()):
            if connection.stage is Stage.LINKED:
                self._unlink(connection, Fault.LEFT)
                self._send(connection, wire.Bye(leaving=True))
                connection.stage = Stage.PARTING
            else:
                self._close(connection)

    # From a call to a link

    def _dial(self, call: Call, now: float) -> None:
        calls = [each.call for each in self.connections.values() if each.stage is not Stage.LINKED]
        pending = [each.address for each in calls if each]
        if call.address not in pending and len(pending) < _MOST_CALLS + len(self._where.seeds):
            number = next(self._numbers)
            self.connections[number] = connection = Connection(number, call, now, now)
            self.actions.append(Dial(number, call.address))
            entering = self.outcome is None and call.member is None
            self._send(connection, wire.Hello(self._me, self._digest, call.address, entering))

    def _greet(self, connection: Connection, hello: wire.Hello, host: str) -> None:
        if self._leaving:
            self._close(connection)
        elif hello.config_digest != self._digest:
            self._send(connection, wire.Refuse(self._terms))
            connection.stage = Stage.PARTING
        else:
            connection.stage, connection.member = Stage.GREETED, hello.id
            self._learn_address(hello.address)
            inside = isinstance(self.outcome, bool)
            cards = self._directory.present() if inside and hello.joining else ()
            welcome = wire.Welcome(self._me, host, inside, self._entry.may_found, cards)
            self._send(connection, welcome)

    def _welcomed(
        self, connection: Connection, call: Call, welcome: wire.Welcome, now: float
    ) -> None:
        connection.stage, connection.member, connection.since = Stage.GREETED, welcome.id, now
        self._wiring.answered(call.address, welcome.id)
        if welcome.id == self._me:
            self._entry.found_itself(call.address)
        else:
            self._entry.welcomed(call.address, welcome, now)
            if self._where.port:
                self._learn_address(addresses.joined(welcome.host, self._where.port))
        if welcome.id == self._me or not welcome.joined:
            self._close(connection)
            return
        stranger = welcome.id not in self._directory.hops()
        self._spread(self._directory.merge(welcome.records))
        card = self._directory.cards.get(welcome.id)
        # All newcomers may name one member. If that has links enough, it is only their last resort.
        if welcome.records and card and len(card.links) > wanted(len(welcome.records)):
            self._call_at = now
        else:
            merging = stranger and self.outcome is not None
            self._ask(connection, now, insist=call.insist or merging, urgent=merging)

    def _ask(self, connection: Connection, now: float, *, insist: bool, urgent: bool) -> None:
        asked = [each.member for each in self.connections.values() if each.stage is Stage.ASKED]
        taken = {*asked, *self._links}
        if connection.member in taken or not (insist or self._wiring.lacking(len(taken))):
            self._close(connection)
        else:
            connection.stage, connection.since = Stage.ASKED, now
            self._send(connection, wire.LinkRequest(urgent))

    def _grants(self, connection: Connection, ask: wire.LinkRequest) -> bool:
        """If two members ask each other at once, the lower id's call stands."""
        crossed = self._me < connection.member and any(
            each.member == connection.member and each.stage is Stage.ASKED
            for each in self.connections.values()
        )
        room = ask.urgent or len(self._links) < MOST_LINKS
        new = connection.member not in self._links and connection.member != self._me
        return connection.call is None and room and new and not crossed

    def _link(self, connection: Connection, now: float) -> None:
        connection.stage, connection.since = Stage.LINKED, now
        self._links[connection.member] = connection
        self._wiring.linked(connection.member)
        self._company.linked(connection.member)
        self.outcome = False if self.outcome is None else self.outcome
        connection.owed = dict.fromkeys(self._directory.hops())
        self._revise(self._directory.own.addresses)
        self._pass_on_cards(connection)
        self._ping(connection, now)
        self.actions.append(LinkUp(connection.number, connection.member))
        self._call_at = now + self._beat / TICKS

    def _on_a_link(self, link: Connection, message: wire.Message, now: float) -> None:
        match message:
            case wire.Data():
                self.actions.append(Deliver(link.number, message.payload))
            case wire.Ping():
                link.pinged(message, now)
                if self.clock.run in (0, message.run):
                    self.clock.hear(message.clock)
                self._send(link, wire.Pong(message.microseconds))
            case wire.Pong():
                link.answered(message.microseconds / 1e6, now)
            case wire.Records():
                news = self._directory.merge(message.records)
                self._spread(news)
                for card in message.records:
                    if self._directory.cards[card.id].version == card.version:
                        link.owed.pop(card.id, None)
            case wire.RecordRequest():
                link.owed |= dict.fromkeys(message.ids)
            case _:
                self._close(link)

    def _close(self, connection: Connection, fault: Fault = Fault.CLOSED) -> None:
        if connection.stage is Stage.LINKED:
            self._unlink(connection, fault)
        if connection.stage not in (Stage.OPENED, Stage.PARTING):
            self._send(connection, wire.Bye())
        del self.connections[connection.number]
        self.actions.append(HangUp(connection.number))

    def _unlink(self, link: Connection, fault: Fault) -> None:
        del self._links[link.member]
        if not self._links:
            self._company.lost_last(link.member, fault, others=len(self._directory.cards) > 2)
        self._revise(self._directory.own.addresses)
        self.actions.append(LinkDown(link.number))

    # In its own time

    def _try_to_enter(self, now: float) -> None:
        if verdict := self._entry.verdict(now):
            self.outcome = verdict
            if silent := self._entry.due():
                self._company.found_nobody(silent)
        elif now >= self._beat_at:
            for address in self._entry.due():
                self._dial(Call(address), now)

    def _fill(self, now: float) -> None:
        """One call a beat, without waiting for those that a firewall may have swallowed."""
        self._call_at = now + self._beat
        for each in list(self.connections.values()):
            if each.call and each.stage is Stage.GREETED and now - each.since > 1.5 * self._beat:
                self._ask(each, now, insist=False, urgent=not self._links)
        if self._wiring.lacking(len(self._links)) and (
            call := self._wiring.partner(self._busy(), now)
        ):
            self._dial(call, now)

    def _busy(self) -> set[str]:
        """Members that are not to be dialled."""
        return {self._me, *(each.member for each in self.connections.values())}

    def _maintain(self, now: float) -> None:
        links = list(self._links.values())
        for link in links:
            self._ping(link, now)
        if self.outcome is None:
            return
        for call in self._wiring.search(self._busy(), now):
            self._dial(call, now)
        if unknown := self._wiring.review(now):
            for link in links:
                self._send(link, wire.RecordRequest(tuple(unknown)))
        if links and (spare := self._wiring.surplus(max(link.since for link in links), now)):
            self._close(self._links[spare])

    def _ping(self, link: Connection, now: float) -> None:
        run, clock = self.clock.run, self.clock
        self._send(link, wire.Ping(int(now * 1e6), clock.now, clock.stepped_to, run))

    # Cards

    def _learn_address(self, address: str) -> None:
        known = self._directory.own.addresses
        with contextlib.suppress(ValueError):
            if not self._where.address and address not in known:
                ranked = sorted(
                    [*known, address], key=lambda a: addresses.is_loopback(addresses.split(a)[0])
                )
                self._revise(tuple(ranked[: wire.MAX_ADDRESSES]))

    def _revise(self, own_addresses: tuple[str, ...]) -> None:
        if self._directory.revise(own_addresses, self._links):
            self._spread([self._me])

    def _spread(self, members: list[str]) -> None:
        for link in self._links.values() if members else ():
            link.owed |= dict.fromkeys(members)

    def _pass_on_cards(self, link: Connection) -> None:
        if link.owed:
            known, owed, link.owed = self._directory.cards, link.owed, {}
            self._send(link, wire.Records(tuple(known[each] for each in owed if each in known)))

    def _send(self, connection: Connection, message: wire.Message) -> None:
        self.actions.append(Send(connection.number, message))

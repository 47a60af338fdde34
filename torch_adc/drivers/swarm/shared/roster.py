"""Follows who is in the run and who can be reached, and publishes this member's own role."""

import logging
import math
import statistics
from collections.abc import Sequence

from ....algorithms import SharedADC
from ....exchanges.shared.swarm import judging, ownership
from ....exchanges.shared.swarm.replica import OWN, Replica
from ....transport.mesh import Mesh
from ....wire.membership import MemberRecord, Role
from .budget import Budget

logger = logging.getLogger("torch_adc")

# These durations are multiples of the timeout.
_SILENT = 0.2  # An owner that has been silent or without a link for so long is passed over.
_STALLED = 0.6  # A download is asked of another member once its link has been silent for so long.
_SETTLE = 0.1  # Members find a new owner within this time.
_OVERLOADED_FOR, _RETRY = 0.3, 40  # An owner gives up shares after the first, for the second.
_SLOWER = 1.5  # An owner is overloaded if its rounds take so many times as long as the others'.
_RECOVERED = 1.2  # It has caught up once they take only so many times as long.

_FAULTS = {
    judging.LONG: ("are many times as long as the others'", "its learning rate and schedule"),
    judging.SHORT: ("are zero or far shorter than the others'", "its loader and learning rate"),
    judging.UNLIKE: ("do not agree with the others'", "its data, labels and loss"),
}


class Roster:
    """Chooses the link for each share. Callers hold the lock of the replica.

    Attributes:
        helpers: the links on which the model can be downloaded.
        tensor_sources: those of them on which to ask for buffers and frozen parameters.
        servers: the role of the server on each link that leads to one.
        strangers: the present members that are in another run.
    """

    def __init__(self, mesh: Mesh, replica: Replica, algorithm: SharedADC) -> None:
        self._mesh, self._replica, self.budget = mesh, replica, Budget(mesh, replica, algorithm)
        self.helpers: list[int] = []
        self.tensor_sources: list[int] = []
        self.servers: dict[int, Role] = {}
        self._server_roles: dict[str, Role] = {}
        self.strangers: set[str] = set()
        self._records: Sequence[MemberRecord] = ()
        self._run, self._roles = 0, dict[str, Role]()
        self._candidates: list[str] = []
        self._wanted_since: dict[str, float] = {}  # These candidates have had no link since then.
        self._weights: dict[str, float] = {}
        self._owners: list[str] = []
        self._role: Role | None = None
        self._halvings, self._halved_at = 0, -math.inf
        self._kept_up = 0.0, 0  # This owner was last not overloaded at this time and swarm step.
        replica.settle = _SETTLE * mesh.timeout

    def update(self, records: Sequence[MemberRecord] | None, has_model: bool) -> None:
        """Take in the present members, or None if they are as before, and route every share."""
        mesh, replica = self._mesh, self._replica
        records = self._records if records is None else records
        if changed := records is not self._records or replica.run != self._run:
            self._take_in(records)
        links: dict[str, int] = {}
        for link, member in replica.links.items():  # The oldest link that works is used.
            if member not in links and mesh.silence(link) < _SILENT * mesh.timeout:
                links[member] = link
        linked = {mesh.id, *replica.links.values()}
        since = self._wanted_since
        self._wanted_since = {
            m: since.get(m, replica.now) for m in self._wanted() if m not in linked
        }
        dialling = {
            m for m, at in self._wanted_since.items() if replica.now - at < _SILENT * mesh.timeout
        }
        usable = [m for m in self._candidates if m == mesh.id or m in links or m in dialling]
        weights = ownership.weights(self._roles, usable) or {mesh.id: 1.0}
        if changed or weights != self._weights:
            self._assign(weights)
        self._choose_helpers(links, usable)
        self.budget.update(self._roles)
        links |= {mesh.id: OWN} if has_model else {}
        replica.route([links.get(owner) for owner in self._owners], self.helpers)
        self._watch_load()
        self._publish(has_model, linked)

    def _choose_helpers(self, links: dict[str, int], usable: list[str]) -> None:
        """A server passes on a model that it is still getting, but may lack its frozen weights."""
        mesh, roles = self._mesh, self._roles
        working = {
            link: member
            for link, member in self._replica.links.items()
            if link == links.get(member, link) and mesh.silence(link) < _STALLED * mesh.timeout
        }
        self.servers = {k: role for k, m in working.items() if (role := self._server_roles.get(m))}
        in_run = {link: roles[member] for link, member in working.items() if member in roles}
        self.helpers = [link for link, role in in_run.items() if role.has_model]
        if not self.helpers and not mesh.serves:
            self.helpers = [link for link, role in in_run.items() if role.serves]
        trainers = [link for link in self.helpers if link not in self.servers]
        may_come = any(roles[each].has_model and not roles[each].serves for each in usable)
        self.tensor_sources = trainers if trainers or may_come else self.helpers

    @property
    def awaits_a_founder(self) -> bool:
        """Return whether there is a server, and neither it nor any other member has a run."""
        roles = [each.role for each in self._records if each.role]
        return any(role.serves for role in roles) and not any(role.run for role in roles)

    def is_in_run(self, member: str) -> bool:
        return member in self._roles and self._run == self._replica.run

    def _take_in(self, records: Sequence[MemberRecord]) -> None:
        replica = self._replica
        self._records, self._run = records, replica.run
        self._roles = roles = ownership.roles_in(records, replica.run) if replica.run else {}
        self.strangers = {each.id for each in records if each.id not in roles}
        self._server_roles = {e.id: e.role for e in records if e.role and e.role.serves}
        listeners = [each.id for each in records if each.addresses and each.id in roles]
        self._candidates = ownership.candidates(roles, listeners, len(replica.shares))
        replica.members = len(roles.keys() | {self._mesh.id})
        self._mesh.link_to(self._wanted())

    def _wanted(self) -> frozenset[str]:
        """A listener that could not be reached is still dialled, in case that changes."""
        unreachable = self._role.unreachable if self._role else ()
        return frozenset(self._candidates) | (self._roles.keys() & unreachable)

    def _assign(self, weights: dict[str, float]) -> None:
        replica = self._replica
        if weights != self._weights:
            self._weights, self._owners = weights, ownership.assign(len(replica.shares), weights)
            self._kept_up = replica.now, replica.clock
        self.budget.assign(self._owners)
        before = replica.judge.outvoted
        replica.judge.outvoted = outvoted = ownership.outvoted(self._roles, set(self._owners))
        for member in outvoted.keys() - before.keys():
            self._name(member, outvoted[member])
        for member in before.keys() & self._roles.keys() - outvoted.keys():
            logger.warning("the updates of %s count again", self._described(member))

    def _described(self, member: str) -> str:
        described = self._mesh.describe(member)
        if member == self._mesh.id:
            return f"this {described}"
        addresses = next((each.addresses for each in self._records if each.id == member), ())
        return f"{described} at {addresses[0]}" if addresses else described

    def _name(self, member: str, fault: str) -> None:
        finding, advice = _FAULTS.get(fault, _FAULTS[judging.UNLIKE])
        logger.warning(
            "%s is outvoted: its updates %s, and are left out of the model until that changes. "
            "Check %s. If it is meant to differ, as when its data is unlike that of all others, "
            "start it with Swarm(..., always_count=True)",
            self._described(member),
            finding,
            advice,
        )

    def _watch_load(self) -> None:
        """Give up half of the shares whenever their rounds stay slower than those of the rest."""
        replica, timeout = self._replica, self._mesh.timeout
        own, others = (
            [s.copy.interval(replica.clock) for s in replica.shares if (s.source == OWN) is mine]
            for mine in (True, False)
        )
        usual = max(statistics.median_low(others), self.budget.usual) if others else math.inf
        seconds, steps = replica.now - self._kept_up[0], replica.clock - self._kept_up[1]
        excess = statistics.median(own or [0]) - 2
        if excess <= _RECOVERED * usual:
            self._kept_up = replica.now, replica.clock
        elif excess > _SLOWER * usual and seconds > _OVERLOADED_FOR * timeout and steps > 6 * usual:
            self._halvings = min(self._halvings + 1, ownership.MOST_HALVINGS)
            self._kept_up, self._halved_at = (replica.now, replica.clock), replica.now
            logger.info("this member cannot keep up as an owner, and gives up half of its tiles")
        if self._halvings and replica.now - self._halved_at > _RETRY * timeout:
            self._halvings, self._halved_at = self._halvings - 1, replica.now

    def _publish(self, has_model: bool, linked: set[str]) -> None:
        mesh, replica = self._mesh, self._replica
        if mesh.id not in self._owners:
            replica.judge.forget()
        overdue = (m for m, at in self._wanted_since.items() if replica.now - at > mesh.timeout)
        role = Role(
            run=replica.run,
            has_model=has_model,
            reached=mesh.reached or (mesh.id in self._candidates and self._roles.keys() <= linked),
            halvings=self._halvings,
            unreachable=tuple(sorted(overdue)),
            accused=replica.judge.accused(self._roles) if mesh.id in self._candidates else (),
            always_count=mesh.always_count,
            serves=mesh.serves,
            round_ms=self.budget.round_ms,
        )
        fault = replica.judge.outvoted.get(mesh.id)
        mesh.progress.problems.update(
            {each: each == fault for each in _FAULTS},
            downloading=bool(replica.run) and not has_model,
            unreachable=any(mesh.id in each.unreachable for each in self._roles.values()),
        )
        mesh.progress.problems["no model"] = not replica.run
        if role != self._role:
            self._role = role
            mesh.publish(role)

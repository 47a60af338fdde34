"""Holds a member's replica of the shared model, and carries its messages."""

import contextlib
import math
import threading
from collections import Counter
from collections.abc import Iterator, Sequence

from ....algorithms import SharedADC
from ....errors import MessageError
from ....exchanges.shared.swarm.replica import Replica
from ....parameters.layout import Table
from ....transport.mesh import Mesh
from ....wire import owner_messages as wire
from ....wire.membership import MemberRecord
from ....wire.peer_messages import ModelVersion
from ...statistics import Traffic
from .. import weights
from ..member import MemberState, Session
from .roster import Roster
from .tensors import OtherTensors, TensorFetch


class SharedMember(MemberState[Session]):
    """The replica has a lock of its own, so that an owner's work does not wait for a whole step.

    A thread that needs both takes `lock` first.

    Attributes:
        frozen_digest: that of the run's frozen weights, until the member has begun to fetch any.
        expected_digest: that digest from then on.
        bytes_by_link: the updates and moves that it has sent.
    """

    def __init__(
        self,
        mesh: Mesh,
        replica: Replica,
        view: OtherTensors,
        algorithm: SharedADC,
        traffic: Traffic,
    ) -> None:
        super().__init__(mesh)
        self.view, self._replica, self._replica_lock = view, replica, threading.RLock()
        self._traffic, self._routed_at, self._helped_at = traffic, 0.0, math.inf
        self.roster = Roster(mesh, self._replica, algorithm)
        self.fetch, self.bytes_by_link = TensorFetch(), Counter[int]()
        self.frozen_digest: bytes | None = None
        self.expected_digest = b""

    @contextlib.contextmanager
    def replica(self) -> Iterator[Replica]:
        """Lock the replica and give it the time. Afterwards, send what it has to say."""
        replica, mesh = self._replica, self.mesh
        with self._replica_lock:
            replica.clock, replica.now = mesh.clock.now, mesh.now()
            before = replica.clock
            try:
                yield replica
            finally:
                if replica.clock > before:
                    mesh.clock.hear(replica.clock)
                self._send_outbox()

    def _send_outbox(self) -> None:
        replica, encoded = self._replica, dict[int, bytes]()
        outbox, replica.outbox = replica.outbox, []
        for link, message in outbox:
            if id(message) not in encoded:  # One move goes to many followers.
                encoded[id(message)] = wire.encode(message)
            self.mesh.send(link, data := encoded[id(message)])
            if isinstance(message, wire.Update | wire.Move):
                self._traffic.sent[0] += len(data)
                self._traffic.gossip_on_links += len(data)
                self.bytes_by_link[link] += len(data)
            elif isinstance(message, wire.Copy | wire.Tensors | wire.Others):
                self._traffic.startup_on_links += len(data)
        while replica.overfull:
            self.mesh.drop(replica.overfull.pop())

    def member_at(self, link: int) -> str | None:
        return self._replica.links.get(link)

    def post(self, link: int, message: wire.Message) -> None:
        with self.replica() as replica:
            replica.send(link, message)

    @property
    def has_model(self) -> bool:
        has_others = self.frozen_digest is None and self.fetch.is_done
        return self._replica.is_complete and has_others and not self.fetch.is_unchecked

    @property
    def is_deserted(self) -> bool:
        """Return whether the member lacks its run's model, and has long had nobody to ask."""
        return not self.has_model and self._routed_at - self._helped_at > self.mesh.timeout

    def route(self, records: Sequence[MemberRecord] | None = None) -> None:
        """Bring the choice of owners and any download up to date."""
        with self.replica() as replica:
            self.roster.update(records, self.has_model)
            self._routed_at = replica.now
            if self.has_model or self.roster.helpers:
                self._helped_at = replica.now
            self._fetch_others()

    # Runs

    def live_version(self) -> ModelVersion:
        """Return the version of the shared model, which moves on whether or not the node steps."""
        return self.version()._replace(model_step=self.mesh.clock.now if self.run_id else 0)

    def announce(self, session: Session) -> None:
        """A neighbour in the same run ignores the digest, which takes a pass over the weights."""
        afresh = self.view.is_direct and not self.roster.is_in_run(session.member)
        frozen = self.frozen_digest or self.view.frozen_digest(afresh=afresh)
        self.post(session.link, wire.Run(self.live_version(), frozen, self.mesh.clock.epoch))

    def _discard_old_weights(self, keep: Session | None) -> None:
        with self.replica() as replica:
            replica.join_run(self.run_id)
            self.fetch.cancel()
        for session in self.sessions.values():
            self.announce(session)

    def start_run(self, step: int = 0) -> None:
        with self.replica() as replica:
            self.frozen_digest = None
            super().start_run(step)
            replica.found()
            self.route()

    # The other tensors

    def _fetch_others(self) -> None:
        for link, request in self.fetch.requests(self.roster.tensor_sources):
            self._replica.send(link, request)

    def begin_fetch(self) -> None:
        """Ask for the run's other tensors. The caller must be able to read the frozen ones."""
        if self.frozen_digest is not None:
            differ = self.frozen_digest != self.view.frozen_digest(afresh=True)
            with self.replica():
                self.fetch.begin(self.view.buffers(), self.view.frozen() if differ else {})
                self.expected_digest, self.frozen_digest = self.frozen_digest, None
                self.route()

    def check_fetch(self) -> None:
        """In the training thread, raise if the frozen weights differ and nobody can give them."""
        if self.fetch.is_unchecked and self.fetch.is_done:
            frozen = {k: self.fetch.received.get(k, t) for k, t in self.view.frozen().items()}
            if weights.digest(frozen) != self.expected_digest:
                raise ValueError(
                    "the swarm trains another model: its frozen weights differ from this member's, "
                    "and its server does not keep them. Load the same pretrained weights as the "
                    "other members, in the same dtype, before building the optimizer"
                )
            self.fetch.is_unchecked = False

    def send_others(self, link: int, tensors: Table, frozen: bytes, asked: bool = False) -> None:
        run = self.run_id if self.has_model else 0
        self.post(link, self.others(tensors if run else {}, frozen, run=run, is_answer=asked))

    def on_others(self, link: int, message: wire.Others, tensors: Table) -> None:
        raise MessageError("it sent tensors that only a server takes")

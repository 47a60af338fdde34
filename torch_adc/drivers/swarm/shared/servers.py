"""Does what a training member owes to servers, which have no node and must outlast all nodes."""

import logging
import math

from .... import interrupts
from ....parameters.frozen import fingerprint
from ...statistics import Traffic
from ..view import ModelView
from .state import SharedMember

logger = logging.getLogger("torch_adc")

_INTERVAL = 1 / 3  # Changed tensors are sent at most after this part of the timeout.
_BYTES_PART, _TIME_PART = 0.05, 0.01  # They take at most these parts of the traffic and the time.
_NOTICE = 2.0  # The user is told of a wait that takes so many seconds.


class ServerUpkeep:
    """Sends servers the buffers and frozen parameters that change, and hands the model over."""

    def __init__(self, state: SharedMember, view: ModelView, traffic: Traffic) -> None:
        self._state, self._mesh, self._view, self._traffic = state, state.mesh, view, traffic
        self._sent: dict[int, dict[str, str]] = {}  # Each link has had tensors like these.
        self._due_at, self._due_step = -math.inf, 0.0

    def after_step(self) -> None:
        mesh, state = self._mesh, self._state
        if state.roster.servers and mesh.now() >= self._due_at and mesh.clock.now >= self._due_step:
            began, sent = mesh.now(), self._send_changes()
            self._due_at = began + max(_INTERVAL * mesh.timeout, (mesh.now() - began) / _TIME_PART)
            with state.replica() as replica:
                rounds = sent / sum(group.nbytes for group in replica.groups) / _BYTES_PART
                self._due_step = replica.clock + rounds * replica.period * replica.members

    def _send_changes(self) -> int:
        """Return the bytes of the changes that any server had to get again."""
        state, view, again = self._state, self._view, 0
        if not state.has_stepped or not state.has_model:  # Nor has an outvoted member stepped.
            return 0
        tensors, buffers = view.changing(), view.buffers()
        now = {name: fingerprint(tensor) for name, tensor in tensors.items()}
        before, self._sent = self._sent, {}
        for link, role in state.roster.servers.items():
            if role.run == state.run_id:
                known, self._sent[link] = before.get(link, {}), now
                if changed := {k: t for k, t in tensors.items() if now[k] != known.get(k)}:
                    has_frozen = not changed.keys() <= buffers.keys()
                    digest = view.frozen_digest(afresh=view.is_direct) if has_frozen else b""
                    state.send_others(link, changed, digest)
                    again += sum(tensor.nbytes for k, tensor in changed.items() if k in known)
        return again

    def hand_over(self) -> None:
        """Wait until the servers have all that this member has, for as long as they get on."""
        mesh, state = self._mesh, self._state
        if not state.roster.servers:
            return
        began = progressed_at = mesh.now()
        sent, clock, has_told = self._traffic.startup_on_links, mesh.clock.now, False
        while not self._is_handed_over(clock) and not interrupts.stop_requested():
            is_sending = any(map(mesh.is_sending, state.roster.servers))
            if is_sending or sent != self._traffic.startup_on_links:
                sent, progressed_at = self._traffic.startup_on_links, mesh.now()
            elif mesh.now() - progressed_at > mesh.timeout:
                logger.warning("this member leaves, although a server may lack its latest model")
                break
            if not has_told and mesh.now() - began > _NOTICE:
                has_told = True
                logger.info("waiting until the server has the model. Ctrl-C leaves at once")
            mesh.wait(0.05)
        with state.lock:
            self._send_changes()

    def _is_handed_over(self, clock: int) -> bool:
        """An owner grants a seal only once it has taken any better copy from its followers."""
        state = self._state
        with state.replica() as replica:
            roles = [role for link, role in state.roster.servers.items() if link in replica.links]
            if not roles or not state.has_model:
                return True
            return all(r.run == state.run_id and r.has_model for r in roles) and replica.seal(clock)

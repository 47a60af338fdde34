"""Telling weights that are on their way to NaN, and would drag others along, from sound ones.

Their own norm is the measure of a leap. It says little while the weights are still growing from
about zero, as they may be when a run begins, and again whenever the learning rate jumps up.
"""

import math

import torch

from .session import PeerSession, Shared
from .state import SwarmState

_LEAP = 30  # times the last gap, for as many steps
_BLOWN_UP = 10  # times the norm of other weights
_JUMP = 2  # times the last step's learning rate. A smooth warm-up rises by less.


class Divergence:
    """Hold the station's lock.

    Attributes:
        found: this member's weights have diverged, and have to give way to a neighbour's.
        suspected: they have had to be compared with a neighbour's.
    """

    def __init__(self, station: SwarmState) -> None:
        self._station, self.found, self.suspected = station, False, False
        self._rates: list[float] = []
        self._jumped_at = 0  # the model_step before the last jump of a learning rate

    def note_rates(self, share: float) -> None:
        """Call in each step before it is counted, with the share of the update that is kept."""
        rates = [share * (1.0 if rate is None else rate) for rate in self._station.job.base.rates()]
        if any(now > _JUMP * last for now, last in zip(rates, self._rates, strict=False)):
            self._jumped_at = self._station.model_step
        self._rates = rates

    def gap(self, shared: Shared) -> torch.Tensor:
        """Return the distance of the weights from a link's reference."""
        assert shared.reference is not None
        vectors = self._station.vectors
        pairs = zip(vectors.views(0), vectors.shaped(shared.reference[0]), strict=True)
        gap: torch.Tensor = torch.stack([torch.dist(x, r) for x, r in pairs]).norm()
        return gap

    def allows_turn(self, session: PeerSession, gap: float, turns: float) -> bool:
        """`turns` is the time since the link's last turn, over the time before that one."""
        station, shared = self._station, session.shared
        if not math.isfinite(gap):
            self.found = True
        elif gap > _LEAP * shared.gap * max(turns, 1) and self._is_far_from_all(shared, gap):
            if not shared.gap:  # With no earlier gap to go by, the neighbour's weights decide.
                self.suspected = True
                station.reset(session)
                return False
            self.found |= shared.checked_at > self._jumped_at
        shared.gap, shared.checked_at = gap, station.model_step
        return not self.found

    def _is_far_from_all(self, shared: Shared, gap: float) -> bool:
        """A leap that another link has brought or carried is in that link's reference."""

        def is_far(link: Shared, gap: float) -> bool:
            size = float(torch.linalg.vector_norm(link.reference))
            return gap > size * (1 if shared.gap else _BLOWN_UP) > 0

        others = [each.shared for each in self._station.running() if each.shared is not shared]
        return is_far(shared, gap) and not any(
            0 < float(self.gap(each)) <= float(torch.linalg.vector_norm(each.reference))
            for each in others
        )

    def allows_meeting(self, own: torch.Tensor, other: torch.Tensor, its_model_step: int) -> bool:
        """Compare the weights with a neighbour's, allowing for the steps that it is behind."""
        mine, theirs = (float(torch.linalg.vector_norm(each)) for each in (own, other))
        steps, its_steps = (
            self._station.model_step - self._jumped_at,
            its_model_step - self._jumped_at,
        )
        if steps > its_steps:
            theirs *= steps / its_steps if its_steps > 0 else 0
        if mine > _BLOWN_UP * theirs > 0 and not self._station.view.relayed:
            self.found = True
            return False
        return True

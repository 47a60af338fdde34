"""Notices weights that are on their way to NaN, before they drag the neighbours along.

A sudden move is measured against the norm of the weights. That says little while the weights are
still growing from about zero, as when a run begins and whenever the learning rate jumps up.
"""

import math

import torch
from torch import Tensor

from .state import Generation, PairwiseMember, PeerSession

_LEAP = 30  # A gap is sudden if it is so many times the last one, for as many steps.
_BLOWN_UP = 10  # Weights have blown up at so many times the norm of other weights.
_JUMP = 2  # A learning rate jumps if it grows so much in one step. A smooth warm-up grows by less.


class DivergenceCheck:
    """Compares the weights with each link's reference. Callers hold the member's lock.

    Attributes:
        found: whether this member's weights have diverged, and must be replaced by a neighbour's.
        suspected: whether they have had to be compared with a neighbour's.
    """

    def __init__(self, state: PairwiseMember) -> None:
        self._state, self.found, self.suspected = state, False, False
        self._rates: list[float] = []
        self._jumped_at = 0  # This is the model step before the last jump of a learning rate.

    def note_rates(self, rates: list[float]) -> None:
        """Take in each step's learning rates, before the step is counted."""
        if any(now > _JUMP * last for now, last in zip(rates, self._rates, strict=False)):
            self._jumped_at = self._state.model_step
        self._rates = rates

    def gap(self, link: Generation) -> Tensor:
        """Return the distance of the weights from a link's reference."""
        vectors = self._state.view.vectors
        pairs = zip(vectors.views(0), vectors.shaped(_reference(link)), strict=True)
        gap: Tensor = torch.stack([torch.dist(x, r) for x, r in pairs]).norm()
        return gap

    def allows_turn(self, session: PeerSession, gap: float, stretch: float) -> bool:
        """Check a gap. `stretch` is the time since the last turn, over the time before that."""
        link = session.current
        if not math.isfinite(gap):
            self.found = True
        elif gap > _LEAP * link.gap * max(stretch, 1) and self._is_far_from_all(link, gap):
            if not link.gap:  # With no earlier gap to go by, the neighbour's weights decide.
                self.suspected = True
                self._state.reset(session)
                return False
            self.found |= link.gap_step > self._jumped_at
        link.gap, link.gap_step = gap, self._state.model_step
        return not self.found

    def _is_far_from_all(self, link: Generation, gap: float) -> bool:
        """A sudden move is harmless if another link brought it, as that reference then has it."""
        others = [each.current for each in self._state.running() if each.current is not link]
        far = gap > _norm(_reference(link)) * (1 if link.gap else _BLOWN_UP) > 0
        return far and not any(0 < float(self.gap(it)) <= _norm(_reference(it)) for it in others)

    def allows_averaging(self, own: Tensor, other: Tensor, its_step: int) -> bool:
        """Compare the weights with a neighbour's, allowing for the steps that it is behind."""
        steps, its_steps = self._state.model_step - self._jumped_at, its_step - self._jumped_at
        growth = 1 if steps <= its_steps else steps / its_steps if its_steps > 0 else 0
        if _norm(own) > _BLOWN_UP * growth * _norm(other) > 0 and not self._state.view.relayed:
            self.found = True
            return False
        return True


def _reference(link: Generation) -> Tensor:
    assert link.end
    return link.end.reference


def _norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector))

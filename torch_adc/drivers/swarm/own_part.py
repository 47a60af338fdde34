"""Makes the part that a member with a node adds to the mean of all members."""

from typing import Any, NamedTuple

import torch

from ...exchanges.base import Exchange
from ...parameters import alignment, layout
from ...parameters.frozen import fingerprint
from ...parameters.layout import Table
from ...wire.peer_messages import PartialMean
from . import means, weights
from .member import MemberState
from .view import ModelView

# A member that trains still counts if it is behind by this many steps, or this part of its steps.
_LEAST_LAG, _LAG = 16, 0.1


class Counted(NamedTuple):
    """The fingerprints that a member's tensors had when they were counted, at one of its steps."""

    step: int
    fingerprints: dict[str, str]


class OwnPart:
    """Callers hold the member's lock."""

    def __init__(self, state: MemberState[Any], exchange: Exchange[Any], view: ModelView) -> None:
        self._state, self._exchange, self._view = state, exchange, view

    def _tensors(self) -> Table:
        return self._view.for_the_mean()

    def _squared_distance(self) -> float:
        """Return this member's squared distance from the mean, in tensors that it does not add."""
        return 0.0

    def make(self, key: int) -> tuple[PartialMean, Counted | None]:
        """Return the part, and what it counts unless the model holds an earlier mean."""
        models, view, table = self._exchange.models, self._view, weights.copied(self._tensors())
        if view.is_direct:  # Otherwise the last step has converted them.
            table = weights.in_training_mode(models, table)
        if models.averaged:
            return self._part(key, table), None
        step = -1 if view.relayed else self._exchange.state.step
        counted = Counted(step, {name: fingerprint(tensor) for name, tensor in table.items()})
        return self._part(key, table), counted

    def _part(self, key: int, copies: Table) -> PartialMean:
        """Weights that the member has not trained count only if none are newer."""
        state, view = self._state, self._view
        version, buffers, table = state.version(), view.buffers(), {}
        matrices = [k for k, v in buffers.items() if layout.can_be_gossiped(v) and v.ndim > 1]
        beside_matrices = alignment.of_modules(buffers, matrices)
        for name, tensor in copies.items():
            if layout.can_be_gossiped(tensor):
                table[name] = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
            elif name in beside_matrices or name not in buffers:
                table[name] = tensor
        if not version.run_id or not weights.are_finite(table):
            return means.empty(key)
        lag = min(version.slack, max(_LEAST_LAG, int(_LAG * version.model_step)))
        lag *= state.has_stepped
        if view.relayed:  # Its step is that of its fastest neighbour, and must not tie with others.
            behind = max(version.model_step - _LEAST_LAG, min(version.model_step, 1))
            version, lag = version._replace(model_step=behind), 0
        squares = self._squared_distance()
        return PartialMean(version, key, False, lag, state.mesh.clock.now, 1, squares, table)

    def edited(self, counted: Counted | None, result: PartialMean) -> set[str]:
        """Return the tensors that the user has changed since they were counted, with no step."""
        if not counted or counted.step != self._exchange.state.step:
            return set()
        tensors = self._tensors()
        return {
            name
            for name, tensor in tensors.items()
            if f"z of {name}" not in tensors  # A schedule-free optimizer's eval() changes those.
            if (now := fingerprint(tensor)) != counted.fingerprints.get(name)
            if name not in result.table or now != fingerprint(result.table[name].to(tensor.dtype))
        }

"""The link interface in lock-step, over a job's channel."""

from collections.abc import Sequence

from torch import Tensor

from ...kernels.runtime import Array
from ...transport.base import framed
from ...wire import link_messages
from ...wire.link_messages import LinkMessage
from ...wire.spans import Span
from ..parameters.vectors import Vectors
from ..phases import phase
from ..state import RuleState
from .stateful import StatefulLink, checked
from .turns import End, Exchange, Turns

SPOKE_AT = "_spoke_at"  # in `scalars`


class LiveLink(StatefulLink):
    """`turn` is what there is to hear, or the spans that must travel with the rule's message."""

    def __init__(
        self,
        state: RuleState,
        vectors: Vectors,
        channel: Turns,
        end: End,
        x: Sequence[Tensor],
        turn: Exchange | Sequence[Span],
    ) -> None:
        self._channel = channel
        if isinstance(turn, Exchange):
            super().__init__(state, vectors, end, x, turn.memo, speaking=False)
            self._step = turn.step
        else:
            super().__init__(state, vectors, end, x, {}, speaking=True)
            self._step, self._exact = state.step, turn

    @property
    def step(self) -> int:
        return self._step

    @property
    def degree(self) -> int:
        starts, row = self._channel.neighborhood.weights.starts, self._end.row
        return max(int(starts[row + 1] - starts[row]), 1)

    @property
    def interval(self) -> int:
        return self._channel.interval

    @property
    def delay(self) -> int:
        return self._channel.delay

    @property
    def elapsed(self) -> int:
        self._require_turn("elapsed")
        return self._state.step - int(self._state.scalars[SPOKE_AT][self._end.row])

    def send(self, parts: Sequence[Array], limit: float = float("inf")) -> int | None:
        self._require_turn("send")
        end, step, size = self._end, self._state.step, self._vectors.shape[1]
        if (step, end.node) in self._channel.flight:
            raise RuntimeError("link.send was called twice in one turn: send all parts at once")
        parcel = LinkMessage(checked(parts, size))
        with phase("encode"):
            message = link_messages.encode(parcel, size, end.node, step)
            length, cost = len(message), framed(len(message))
            if cost > limit:
                return None
            if self._exact:
                parcel = parcel._replace(exact=self._exact)
                message = link_messages.encode(parcel, size, end.node, step)
        exchange = Exchange(step, end, size, message, parcel, memo=self.memo)
        self._channel.send(exchange, len(message) - length)
        return cost

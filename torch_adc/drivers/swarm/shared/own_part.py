"""Makes a member's part of the mean under SharedADC."""

import math

from ....exchanges.shared.swarm.exchange import SwarmExchange
from ....parameters.layout import Table
from ....parameters.vectors import real
from ..own_part import OwnPart


class SharedPart(OwnPart):
    """The trained parameters need no mean, as all members have the shared model."""

    _exchange: SwarmExchange

    def _tensors(self) -> Table:
        return {k: v for k, v in super()._tensors().items() if not k.startswith("#")}

    def _squared_distance(self) -> float:
        distance = self._exchange.distance(real(x.detach()) for x in self._view.trained().values())
        return min(distance, 1e9) ** 2 if math.isfinite(distance) else 1e18

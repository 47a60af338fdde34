"""Making sure at start-up that all ranks got through with the same terms, or having all raise."""

import json
import secrets
from typing import Any, Self

from ..transport import Rendezvous
from .parameters import layout


class Agreement:
    """Set `terms` and `count` in the `with` block. On leaving it, the ranks compare.

    Attributes:
        counts: afterwards, every rank's `count`.
        identifier: afterwards, a random one that all ranks share.
    """

    def __init__(self, world: Rendezvous) -> None:
        self.terms: dict[str, Any] = {}
        self.count, self.identifier = 0, secrets.token_hex(8)
        self.counts: list[int] = []
        self._world = world

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: Any, error: BaseException | None, _traceback: Any) -> None:
        if error is not None and not isinstance(error, Exception):
            return
        mine = {
            "error": error and repr(error),
            "count": self.count,
            "terms": self.terms,
            "identifier": self.identifier,
        }
        reports = [json.loads(data) for data in self._world.gather(json.dumps(mine).encode())]
        if error is not None:
            return
        for rank, report in enumerate(reports):
            if report["error"]:
                raise ValueError(f"rank {rank} could not start: {report['error']}")
        for rank, report in enumerate(reports):
            if fault := layout.difference(reports[0]["terms"], report["terms"]):
                raise ValueError(
                    f"the ranks disagree: {fault[0]} is {fault[1]} on rank 0 but {fault[2]} on "
                    f"rank {rank}. Run the same release, model and arguments on all ranks"
                )
        self.counts = [report["count"] for report in reports]
        self.identifier = reports[0]["identifier"]

"""Logs the members that join and leave."""

import logging
from collections.abc import Sequence

from ...wire.membership import MemberRecord

logger = logging.getLogger("torch_adc")

_LISTED = 8  # A newcomer is told the names of so many members.


class Attendance:
    """A member may seem absent while the graph is mended, so it has left only after `grace`."""

    def __init__(self, me: str, grace: float) -> None:
        self._me, self._grace = me, grace
        self._present: dict[str, MemberRecord] | None = None
        self._absent_since: dict[str, float] = {}

    @property
    def is_wanted(self) -> bool:
        return logger.isEnabledFor(logging.INFO)

    def update(self, records: Sequence[MemberRecord], now: float) -> None:
        others = {each.id: each for each in records if each.id != self._me}
        if self._present is None:
            self._present = others
            if others:
                names = [each.name for each in others.values()]
                more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
                logger.info("joined a swarm with %s%s", ", ".join(names[:_LISTED]), more)
        for member in [member for member in others if member not in self._present]:
            self._present[member] = others[member]
            self._log(others[member], "joined")
        absent = (member for member in self._present if member not in others)
        self._absent_since = {member: self._absent_since.get(member, now) for member in absent}
        for member, since in self._absent_since.items():
            if now - since >= self._grace:
                self._log(self._present.pop(member), "left")

    def _log(self, record: MemberRecord, event: str) -> None:
        count = len(self._present or ()) + 1
        members = f"{count} members" if count > 1 else "1 member"
        logger.info("%s %s, and the swarm has %s", record.described, event, members)

"""Spreads each member's report on its training, so that any member can describe the whole swarm."""

import math
import statistics
from collections.abc import Collection, Iterable

from ...wire.membership import Report, Standing, Status
from ..mesh import Mesh
from .connections import Connection, Stage
from .directory import Directory
from .probing import Prober

# A member reports after so many heartbeats, or after this part of the number of members if that is
# more. So a link carries no more reports in a large swarm than in one of eight.
_HEARTBEATS, _PER_MEMBER = 2, 0.25
_IDLE_STEPS = 5  # A member is idle after so many times its step's duration, and the timeout.
_SILENT = 3  # A member is silent once so many of its reports are missing.


class Board:
    """Keeps the latest report of each member. Any thread may call `status`.

    Args:
        period: the seconds between two heartbeats.
    """

    def __init__(self, mesh: Mesh, directory: Directory, prober: Prober, period: float) -> None:
        self._mesh, self._directory, self._prober, self._period = mesh, directory, prober, period
        self._latest: dict[str, tuple[Report, float]] = {}  # Each came at that time.
        self._news: dict[str, str] = {}  # These members' reports came from those neighbours.
        self._heartbeats, self._reported_at, self._began_at = 0, -math.inf, math.inf

    @property
    def _interval(self) -> float:
        return max(_HEARTBEATS, _PER_MEMBER * len(self._directory.records))

    def add(self, reports: Iterable[Report], source: str) -> None:
        for report in reports:
            if report.id not in self._latest or report.number > self._latest[report.id][0].number:
                self._latest[report.id], self._news[report.id] = (report, self._mesh.now()), source

    def heartbeat(
        self, links: Collection[Connection], neighbors: Iterable[str]
    ) -> dict[str, tuple[Report, ...]]:
        """Return the reports to send to each neighbour."""
        news = [(self._latest[member][0], source) for member, source in self._news.items()]
        self._news, self._heartbeats, known = {}, self._heartbeats + 1, self._directory.records
        self._latest = {member: each for member, each in self._latest.items() if member in known}
        self._began_at = min(self._began_at, self._mesh.now())
        if self._heartbeats - self._reported_at >= self._interval:
            self._reported_at = self._heartbeats
            news.append((self._own(links), ""))
        return {
            neighbor: reports
            for neighbor in neighbors
            if (reports := tuple(r for r, source in news if neighbor not in (source, r.id)))
        }

    def _own(self, links: Collection[Connection]) -> Report:
        mesh, progress = self._mesh, self._mesh.progress
        since = mesh.now() - (progress.stepped_at if progress.steps else self._began_at)
        is_idle = not mesh.serves and since > max(_IDLE_STEPS * progress.step_seconds, mesh.timeout)
        seconds, loss = max(progress.step_seconds, since / _IDLE_STEPS), progress.loss
        has_diverged = loss is not None and not math.isfinite(loss)
        problems = progress.problems | {"idle": is_idle, "diverged": has_diverged}
        round_trips = [each.health.round_trip for each in links if each.health.round_trip]
        return Report(
            id=mesh.id,
            number=self._heartbeats,
            steps=progress.steps,
            work=round(progress.work),
            steps_per_second=_short(1 / seconds) if progress.step_seconds and not is_idle else 0.0,
            loss=None if loss is None or has_diverged else _short(loss),
            bytes_sent=mesh.bytes_sent,
            delay=_short(statistics.median(round_trips or [0.0])),
            bandwidth=round(self._prober.bandwidth),
            problems=tuple(keyword for keyword, is_so in problems.items() if is_so),
        )

    def status(self, connections: Collection[Connection]) -> Status:
        now, members = self._mesh.now(), []
        links = [each for each in connections if each.stage is Stage.LINKED]
        latest = self._latest | {self._mesh.id: (self._own(links), now)}
        heard_at = {link.member: link.heard_at for link in links}
        for record in self._directory.present():
            report, at = latest.get(record.id, (None, heard_at.get(record.id, now)))
            silence = max(now - max(at, heard_at.get(record.id, at)), 0)
            if report and silence > _SILENT * self._interval * self._period:
                report = report._replace(steps_per_second=0.0, problems=("silent",))
            address, serves = next(iter(record.addresses), None), record.role and record.role.serves
            members.append(
                Standing(record.id, record.label, address, bool(serves), round(silence, 2), report)
            )
        return Status(self._mesh.clock.now, tuple(members))


def _short(number: float) -> float:
    return float(f"{number:.5g}")

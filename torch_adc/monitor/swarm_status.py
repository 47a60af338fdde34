"""Turns the members' reports into the figures that `torch-adc status` and TensorBoard show."""

import re
from collections import Counter
from typing import NamedTuple

from ..reporting import printable
from ..wire.membership import Report, Status

_PROBLEMS = {
    "long": "outvoted: its updates are far too long",
    "short": "outvoted: its updates are zero or far too short",
    "unlike": "outvoted: its updates disagree with the others'",
    "late": "its updates come too late to count",
    "diverged": "its loss is not finite",
    "no model": "waiting for a model",
    "downloading": "downloading the model",
    "unreachable": "others cannot reach its port",
    "idle": "takes no steps",
    "silent": "has gone silent",
    "cannot save": "cannot save",
}


class MemberStatus(NamedTuple):
    """The fields are the keys of `torch-adc status --json`, which docs/command.md explains."""

    name: str
    id: str
    role: str
    address: str | None
    steps: int
    steps_per_second: float
    share: float
    loss: float | None
    bytes_sent: int
    bandwidth: int | None
    delay: float | None
    last_heard: float
    problem: str | None


def members(status: Status) -> list[MemberStatus]:
    """Return the servers and then the others, by name. All their text is printable."""
    reports = [each.report or Report(each.id, 0) for each in status.members]
    work = sum(report.work for report in reports)
    found = [
        MemberStatus(
            name=printable(member.label) or member.id,
            id=member.id,
            role="server" if member.serves else "trainer",
            address=member.address,
            steps=report.steps,
            steps_per_second=report.steps_per_second,
            share=report.work / max(work, 1),
            loss=report.loss,
            bytes_sent=report.bytes_sent,
            bandwidth=report.bandwidth or None,
            delay=report.delay or None,
            last_heard=member.last_heard,
            problem="; ".join(_PROBLEMS.get(each, each) for each in report.problems) or None,
        )
        for member, report in zip(status.members, reports, strict=True)
    ]
    return sorted(found, key=lambda member: (member.role, member.name, member.id))


def mean_loss(members: list[MemberStatus]) -> float | None:
    """Return the mean over the steps that the members without a problem are taking."""
    sound = [each for each in members if each.loss is not None and not each.problem]
    rate = sum(each.steps_per_second for each in sound)
    return sum((each.loss or 0) * each.steps_per_second for each in sound) / rate if rate else None


def scalars(status: Status) -> dict[str, float]:
    """Return TensorBoard's tags. Of a name they keep what cannot be a path or markup."""
    rows = members(status)
    found = {
        "swarm/members": len(rows),
        "swarm/loss": mean_loss(rows),
        "swarm/steps_per_second": sum(each.steps_per_second for each in rows),
        "swarm/bytes_sent": sum(each.bytes_sent for each in rows),
        "swarm/members_with_a_problem": sum(bool(each.problem) for each in rows),
    }
    names = [re.sub(r"[^\w-]", "_", each.name[:64]) for each in rows]
    counts = Counter(names)
    for name, each in zip(names, rows, strict=True):
        tag = name if counts[name] == 1 else f"{name}-{re.sub('[^0-9a-f]', '', each.id)}"
        found[f"member_bytes_sent/{tag}"] = each.bytes_sent
        found[f"member_delay_ms/{tag}"] = each.delay and 1e3 * each.delay
        if each.role == "trainer":
            found[f"member_loss/{tag}"] = each.loss
            found[f"member_steps_per_second/{tag}"] = each.steps_per_second
            found[f"member_share/{tag}"] = each.share
    return {tag: value for tag, value in found.items() if value is not None}

"""Draws a swarm's status for a terminal."""

from collections.abc import Callable

from rich.console import Group
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from ..monitor import swarm_status
from ..monitor.swarm_status import MemberStatus
from ..wire.membership import Status


def _if_it_trains(cell: Callable[[MemberStatus], str]) -> Callable[[MemberStatus], str]:
    return lambda member: cell(member) if member.role == "trainer" else "-"


_COLUMNS: dict[str, Callable[[MemberStatus], str]] = {
    "Steps/s": _if_it_trains(lambda m: f"{m.steps_per_second:,.{2 * (m.steps_per_second < 100)}f}"),
    "Share": _if_it_trains(lambda m: f"{m.share:.0%}"),
    "Loss": lambda m: "-" if m.loss is None else f"{m.loss:.4g}",
    "Sent": lambda m: decimal(m.bytes_sent),
    "Delay": lambda m: "-" if m.delay is None else f"{1e3 * m.delay:,.0f} ms",
    "Heard": lambda m: f"{m.last_heard:.0f} s ago",
}


def draw(status: Status) -> Group:
    """Every cell is a `Text`, since rich would read a plain string as markup."""
    members, table = swarm_status.members(status), Table(box=None, pad_edge=False)
    table.add_column("Name", overflow="fold")
    for title in _COLUMNS:
        table.add_column(title, justify="right", no_wrap=True)
    table.add_column("Problem", style="yellow", overflow="fold")
    for each in members:
        name = f"{each.name} (server)" if each.role == "server" else each.name
        cells = name, *(cell(each) for cell in _COLUMNS.values()), each.problem or ""
        table.add_row(*map(Text, cells))
    count, loss = len(members), swarm_status.mean_loss(members)
    heading = f"Swarm step {status.swarm_step:,}, {count} member{'s' * (count != 1)}"
    return Group(Text(heading if loss is None else f"{heading}, loss {loss:.4g}"), table)

"""Turns the rounds of a shared model into a record for each node, and back."""

from collections.abc import Callable, Sequence

import torch

from ...kernels.transfer import Download
from ..record import RoundRecord, RoundsRecord
from .plan import Plan
from .state import Applied, OwnerState, Round, SharedState


def record(state: SharedState, row: int, node: int) -> RoundsRecord:
    """Return the record of the local node in a row."""
    marked = sorted((t, -1 if at is None else at) for r, t, at in state.overwritten if r == row)
    owned = {group: each for (group, owner), each in state.owned.items() if owner == node}
    return RoundsRecord(
        nodes=len(state.members),
        start=state.start,
        slowdown=state.slowdown,
        overwritten=marked,
        couplings={n: torch.tensor(each.couplings.array()) for n, each in state.applied.items()},
        momentum={group: [t.clone() for t in each.momentum] for group, each in owned.items()},
        unsent={group: [t.clone() for t in each.unsent] for group, each in owned.items()},
        in_flight=[
            RoundRecord(
                step=each.step,
                group=each.number,
                payload=each.payload[row].clone(),
                held=[block[row].clone() for block in each.held],
                couplings=each.couplings[row].clone(),
                exact=torch.tensor(each.exact[row]),
                slowdowns=each.slowdowns,
            )
            for each in state.rounds
        ],
    )


def restore(
    state: SharedState, records: Sequence[RoundsRecord], local: range, plan: Callable[[], Plan]
) -> None:
    """Fill a new state from the records of the `local` nodes."""
    first, device = records[0], state.model.device
    state.start, state.slowdown = first["start"], first["slowdown"]
    state.applied = {n: Applied(0, {}, Download(v.clone())) for n, v in first["couplings"].items()}
    for row, saved in enumerate(records):
        state.overwritten |= {(row, t, None if at < 0 else at) for t, at in saved["overwritten"]}
        for group, momentum in saved["momentum"].items():
            parts = momentum, saved["unsent"][group]
            state.owned[group, local[row]] = OwnerState(
                *([each.to(device, copy=True) for each in part] for part in parts)
            )
    for rows in zip(*(saved["in_flight"] for saved in records), strict=True):
        payload = torch.stack([each["payload"] for each in rows]).to(device)
        held = zip(*(each["held"] for each in rows), strict=True)
        current = Round(
            step=rows[0]["step"],
            number=rows[0]["group"],
            payload=payload,
            held=[torch.stack(block).to(device) for block in held],
            couplings=torch.stack([each["couplings"] for each in rows]).to(device),
            exact=torch.stack([each["exact"] for each in rows]).cpu().numpy(),
            slowdowns=rows[0]["slowdowns"],
            group=plan().groups[rows[0]["group"]],
            download=Download(payload),
        )
        state.rounds.append(current)

"""Hands on the moves of a failed owner, from a node that has applied them to one that has not."""

from collections.abc import Container, Sequence
from typing import Any

from ...wire.shared_messages import SharedMessage
from ...wire.spans import Span
from .state import SharedState


def lacking_moves(state: SharedState) -> list[int]:
    """Return the steps of the rounds in flight that cannot be applied yet."""
    return [each.step for each in state.rounds if not each.has_all_moves]


def applied_moves(state: SharedState, steps: Container[int]) -> list[Any]:
    """Return the moves of the latest rounds at these steps, as plain data for `take_moves`."""
    return [
        (each.step, number, owner, move.payload.cpu(), list(map(tuple, move.exact)))
        for number, each in state.applied.items()
        if each.step in steps
        for owner, move in each.moves.items()
    ]


def take_moves(state: SharedState, moves: Sequence[Any]) -> None:
    rounds = {(each.step, each.number): each for each in state.rounds}
    for step, number, owner, payload, exact in moves:
        if current := rounds.get((step, number)):
            spans = [Span(*each) for each in exact]
            current.moves[owner] = SharedMessage(payload.to(current.payload.device), spans)

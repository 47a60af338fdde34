"""Reads the state of an exchange, which no public call shows."""

import torch

from torch_adc.exchanges.pairwise.state import PairwiseState
from torch_adc.exchanges.shared.state import SharedState
from torch_adc.optimizer import driver_of


def state_of(optimizer):
    return driver_of(optimizer).exchange.state


def estimates(state):
    """Return a broadcast exchange's estimates, a pairwise one's references, or the shared model."""
    if isinstance(state, PairwiseState):
        return torch.stack([end.reference for end in state.ends.values()])
    return state.model[None] if isinstance(state, SharedState) else state.estimates


def neighborhood_of(optimizer):
    return driver_of(optimizer)._router._place


def estimates_by_node(optimizer):
    held = state_of(optimizer).estimates
    return {node: held[row] for node, row in neighborhood_of(optimizer).rows.items()}

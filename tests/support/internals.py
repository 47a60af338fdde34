"""Reads the state of an exchange, which no public call shows."""

import torch

from torch_adc.exchanges.pairwise.state import PairwiseState
from torch_adc.optimizer import driver_of


def state_of(optimizer):
    return driver_of(optimizer).exchange.state


def estimates(state):
    """Return the estimates of a broadcast exchange, or the references of a pairwise one."""
    if isinstance(state, PairwiseState):
        return torch.stack([end.reference for end in state.ends.values()])
    return state.estimates


def neighborhood_of(optimizer):
    return driver_of(optimizer)._router._place


def estimates_by_node(optimizer):
    held = state_of(optimizer).estimates
    return {node: held[row] for node, row in neighborhood_of(optimizer).rows.items()}

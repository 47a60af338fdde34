"""Implements the exchange in which all nodes hold one model, and each tile has an owner."""

"""Finds the tensors of the local models, lays them out as vectors and notices changes to them."""

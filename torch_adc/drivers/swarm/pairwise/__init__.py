"""Runs a pairwise algorithm in a swarm, on the links of its graph."""

"""Runs SharedADC in a swarm, on links to the owners."""

"""Holds, saves and exports a swarm's model in a process that has no model code."""

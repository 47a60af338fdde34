"""Runs an exchange over a transport: in lock-step, or asynchronously in a swarm."""

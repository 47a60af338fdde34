"""The benchmarks of a swarm under faults, on test hosts and on an in-memory network."""

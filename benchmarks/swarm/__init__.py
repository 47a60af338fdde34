"""A swarm under faults, on test hosts and on a network in memory."""

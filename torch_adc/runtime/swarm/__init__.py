"""Runs link rules in a swarm, where links come and go and no step waits."""

"""Bytes to neighbouring processes.

Nodes of one process read each other's messages in place, so a simulation is a `Transport` with no
links.
"""

"""A job as one self-contained record for each node, and back.

A record holds the node's own estimate and its message in flight, never its neighbours'. So saving
waits for nobody, and records fit any arrangement of nodes into processes.
"""

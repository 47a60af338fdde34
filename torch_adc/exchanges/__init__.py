"""The protocols between nodes, as state machines with no sockets, threads or clocks."""

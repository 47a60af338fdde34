"""Provides compiled CPU loops over tensors, each with a torch fallback for other devices.

A loop's result for one row depends on that row alone, and never on the thread count. That is what
makes a node compute the same bits in a simulation as in a process of its own.
"""

"""Holds the compiled loops that turn symbols into bytes and back.

Bytes are made on the CPU whatever the parameters' device, so these have no torch fallback.
"""

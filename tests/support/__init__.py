"""Holds the helpers that several test folders share."""

"""Converts messages to checked, versioned bytes and back. docs/wire.md describes the format."""

"""Runs a rule on models over a transport. docs/architecture.md follows a step through it."""

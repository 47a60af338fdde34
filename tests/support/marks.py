"""Marks single cases of a parametrized test."""

import pytest


def soak(*values):
    """Return a case that runs only under `make test-soak`. Cheaper cases cover its behaviour."""
    return pytest.param(*values, marks=pytest.mark.soak)

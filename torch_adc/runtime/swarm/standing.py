"""Whose weights count when two members meet. Both work it out from the same two standings."""

import enum

from ...wire.bonds import Standing

LEAST_SLACK = 100  # steps. Weights that are closer than that in age can be averaged.


class Verdict(enum.Enum):
    GIVE = enum.auto()
    TAKE = enum.auto()
    MEET = enum.auto()
    WAIT = enum.auto()  # neither has any


def verdict(mine: Standing, theirs: Standing) -> Verdict:
    """Far more training wins. Weights of two lineages are never averaged: the older one wins."""
    if not mine.lineage or not theirs.lineage:
        return Verdict.GIVE if mine.lineage else Verdict.TAKE if theirs.lineage else Verdict.WAIT
    lead = mine.vintage - theirs.vintage
    if abs(lead) <= max(mine.slack, theirs.slack):
        lead = theirs.lineage - mine.lineage
    return Verdict.GIVE if lead > 0 else Verdict.TAKE if lead < 0 else Verdict.MEET

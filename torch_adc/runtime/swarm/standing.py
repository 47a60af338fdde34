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
    """Far more training wins. The weights of two runs are never averaged."""
    if not mine.lineage or not theirs.lineage:
        return Verdict.GIVE if mine.lineage else Verdict.TAKE if theirs.lineage else Verdict.WAIT
    slack = max(mine.slack, theirs.slack)
    if mine.lineage != theirs.lineage:
        return Verdict.GIVE if _prevails(mine, theirs, slack) else Verdict.TAKE
    lead = mine.vintage - theirs.vintage
    return Verdict.MEET if abs(lead) <= slack else Verdict.GIVE if lead > 0 else Verdict.TAKE


def _prevails(mine: Standing, theirs: Standing, slack: int) -> bool:
    """Steps that came from a save do not count, so a save never replaces a run that is under way.

    It does replace one that has not begun. A member makes its offer within its first step.
    """
    saved, its_saved = (
        a.loaded > 0 and b.vintage <= 1 for a, b in ((mine, theirs), (theirs, mine))
    )
    if saved != its_saved:
        return saved
    lead = (mine.vintage - mine.loaded) - (theirs.vintage - theirs.loaded)
    if abs(lead) > slack:
        return lead > 0
    return (mine.began, mine.lineage) < (theirs.began, theirs.lineage)

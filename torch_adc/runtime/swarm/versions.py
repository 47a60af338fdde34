"""Whose weights count when two members meet. Both work it out from the same two standings."""

import enum

from ...wire.peer_messages import ModelVersion

LEAST_SLACK = 100  # steps. Weights that are closer than that in age can be averaged.


class Verdict(enum.Enum):
    GIVE = enum.auto()
    TAKE = enum.auto()
    MEET = enum.auto()
    WAIT = enum.auto()  # neither has any


def verdict(mine: ModelVersion, theirs: ModelVersion) -> Verdict:
    """Far more training wins. The weights of two runs are never averaged."""
    if not mine.run_id or not theirs.run_id:
        return Verdict.GIVE if mine.run_id else Verdict.TAKE if theirs.run_id else Verdict.WAIT
    slack = max(mine.slack, theirs.slack)
    if mine.run_id != theirs.run_id:
        return Verdict.GIVE if _prevails(mine, theirs, slack) else Verdict.TAKE
    lead = mine.model_step - theirs.model_step
    return Verdict.MEET if abs(lead) <= slack else Verdict.GIVE if lead > 0 else Verdict.TAKE


def _prevails(mine: ModelVersion, theirs: ModelVersion, slack: int) -> bool:
    """Steps that came from a save do not count, so a save never replaces a run that is under way.

    It does replace one that has not begun. A member makes its offer within its first step.
    """
    saved, its_saved = (
        a.loaded_step > 0 and b.model_step <= 1 for a, b in ((mine, theirs), (theirs, mine))
    )
    if saved != its_saved:
        return saved
    lead = (mine.model_step - mine.loaded_step) - (theirs.model_step - theirs.loaded_step)
    if abs(lead) > slack:
        return lead > 0
    return (mine.started_at, mine.run_id) < (theirs.started_at, theirs.run_id)

"""Decides whose weights count when two members meet. Both reach the same decision."""

import enum

from ...wire.peer_messages import ModelVersion

LEAST_SLACK = 100  # Weights that are at most so many steps apart can always be averaged.


class Decision(enum.Enum):
    GIVE = enum.auto()
    TAKE = enum.auto()
    AVERAGE = enum.auto()
    WAIT = enum.auto()  # Neither member has weights.


def decide(mine: ModelVersion, theirs: ModelVersion) -> Decision:
    """Prefer the weights with far more training. Those of two runs are never averaged."""
    if not mine.run_id or not theirs.run_id:
        return Decision.GIVE if mine.run_id else Decision.TAKE if theirs.run_id else Decision.WAIT
    slack, lead = max(mine.slack, theirs.slack), mine.model_step - theirs.model_step
    if mine.run_id != theirs.run_id:
        return Decision.GIVE if _prevails(mine, theirs, slack) else Decision.TAKE
    return Decision.AVERAGE if abs(lead) <= slack else Decision.GIVE if lead > 0 else Decision.TAKE


def _prevails(mine: ModelVersion, theirs: ModelVersion, slack: int) -> bool:
    """Return whether this member's run replaces another.

    Steps that came from a save do not count, so a save never replaces a run that is under way. It
    does replace one that has not begun. A member makes its offer within its first step.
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

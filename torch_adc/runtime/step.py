"""One step, as the parts before and after the base optimizer's update."""

from functools import partial

import torch

from .. import interrupts
from ..kernels.rounding import NotFinite
from . import reshaping
from .job import Job
from .network.news import Topic
from .parameters import edits
from .phases import phase
from .resuming import resume
from .state import PREVIOUS


def before_update(job: Job) -> None:
    """Catch up with whatever the user has done since the last step."""
    job.require_own_parameters("step()")
    if job.closed:
        raise RuntimeError("the optimizer is closed: build a new one to train on")
    job.peers.require_open()
    job.consolidated = None
    if job.place.alone:
        return
    with phase("prepare"), torch.set_grad_enabled(False):
        if job.resuming:
            resume(job)
        reshaping.follow(job)
        state, vectors = job.state, job.vectors
        job.base.before_update(vectors)
        try:
            if state.step:
                job.edits.look(vectors)
            else:
                _note_changes_since_wrapping(job)
            job.scheme.before_update(job)
        finally:
            vectors.release()


def _note_changes_since_wrapping(job: Job) -> None:
    """No update has hidden anything yet, so even a few rows of an embedding are found."""
    changed = job.scheme.changed_since_wrapping(job)
    if changed is not None:
        job.edits = edits.Edits()
        job.edits.note(job.vectors)
        job.scheme.note_jumps(job, changed)


def gossip(job: Job, interruptible: bool = True) -> None:
    """Wait for the last round, and have the rule apply it and start the next."""
    if job.place.alone:
        job.state.step += 1
    elif not job.peers.live:
        _apply_rule(job)
    else:
        _await_round(job, interruptible)
        job.stop.announce(job.era, job.channel.sequence, job.channel.lag)
        levelling = job.peers.levelling
        try:
            with job.peers.attended(partial(_ask_to_catch_up, job)):
                _apply_rule(job)
        finally:
            job.peers.levelling = levelling
        job.stop.observe(job.era, job.channel.sequence)


def idle(job: Job, interruptible: bool = True) -> None:
    """A step without an update, for the sake of the neighbours."""
    before_update(job)
    gossip(job, interruptible)


def _apply_rule(job: Job) -> None:
    state, vectors = job.state, job.vectors
    state.step += 1
    try:
        with phase("rule"), torch.set_grad_enabled(False):
            move_copies = job.base.follower(vectors)
            job.scheme.step(job)
            if move_copies:
                move_copies()
            vectors.commit()
            if state.sends_differences:
                job.edits.note(vectors)
            else:
                job.edits.stop_watching()
    except NotFinite as error:
        state.memory.pop(PREVIOUS, None)
        job.refuse(error.row, vectors.name_of(error.column))
    finally:
        vectors.release()


class _SignalPending(Exception):
    """Ends a wait so that a signal handler can run outside it."""


def _give_way_to_signals() -> None:
    if interrupts.pending():
        raise _SignalPending


def _await_round(job: Job, interruptible: bool) -> None:
    """Nothing is half done during this wait, so signal handlers need not be put off."""
    while job.channel.expected(due=True):
        try:
            with job.peers.attended(_give_way_to_signals if interruptible else None):
                job.channel.settle(due=True)
        except _SignalPending:
            pass
        else:
            return
        interrupts.allowed(interrupts.deliver)


def _ask_to_catch_up(job: Job) -> None:
    """A rule that waits has to finish, even if its neighbours have already left their loops."""
    if interrupts.pending():
        job.peers.news.announce(Topic.CATCH_UP, job.era, job.state.step)
    if (job.era, job.state.step) in job.peers.news[Topic.CATCH_UP]:
        job.peers.levelling = True

"""How ranks come together for a collective call, and all succeed or all raise.

Neighbours may be a step apart, so an interrupt finds the ranks at different steps. Those behind
gossip without an update of their own until all are level.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch

from .. import interrupts
from ..errors import PeerError
from ..wire import safe_serialization
from . import step
from .job import Job
from .network import collectives
from .network.news import Topic
from .resuming import resume

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

_CALLS: dict[str, Callable[..., Any]] = {}
_watchers: dict[Job, Callable[[], None]] = {}


def collective(call: str, *, on_mean_model: bool = False) -> Callable[[_Function], _Function]:
    """Run `function(job, *arguments)` with all ranks at one step, and no gossip on the links.

    Args:
        call: its name in errors.
        on_mean_model: whether it makes sense inside `averaged()`.
    """

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        @interrupts.deferred
        @torch.inference_mode(False)  # or the state that it makes could never be updated
        def run(job: Job, *arguments: Any) -> Any:
            if not on_mean_model:
                job.require_own_parameters(call)
            if job.on_collective:
                job.on_collective(call)
            return function(job, *_meet(job, call, arguments))

        _CALLS[call] = function
        return cast(_Function, run)

    return decorate


@contextlib.contextmanager
def watched(job: Job, watcher: Callable[[], None]) -> Iterator[None]:
    """Call `watcher` now and then while this rank waits for the others to begin a call."""
    _watchers[job] = watcher
    try:
        yield
    finally:
        del _watchers[job]


def attend(job: Job, call: str) -> None:
    """Take part in a call that only other ranks made, with the arguments of the lowest of them."""
    _CALLS[call](job, *_meet(job, call, None))


def _meet(job: Job, call: str, arguments: tuple[Any, ...] | None) -> tuple[Any, ...]:
    reports = _level(job, call, arguments is not None)
    job.callers = [rank for rank, called in reports.items() if called]
    if len(job.callers) < len(reports):
        speaking = job.callers[:1] == [job.peers.rank]
        offers = together(
            job, call, lambda: safe_serialization.flatten(arguments) if speaking else None
        )
        if arguments is None:
            if not any(offers.values()):
                raise PeerError(f"the rank that called {call} was lost, and Join cannot go on")
            arguments = safe_serialization.restore(*next(filter(None, offers.values())))
    elif job.on_met:
        job.on_met(call)
    assert arguments is not None
    return arguments


def _level(job: Job, call: str, called: bool) -> dict[int, bool]:
    """Returns each rank's `called`."""
    peers = job.peers

    def catch_up(goal: int) -> None:
        while job.state.step < goal:
            step.idle(job, interruptible=False)

    def help_interrupted_ranks() -> None:
        catch_up(max(peers.news.of_era(Topic.CATCH_UP, job.era), default=0))
        if watcher := _watchers.get(job):
            watcher()

    resume(job)
    peers.levelling = True
    try:
        with peers.attended(help_interrupted_ranks):
            reports = collectives.gather(peers, call, (job.state.step, called))
        catch_up(max(reached for reached, _ in reports.values()))
        job.channel.settle()
    finally:
        peers.levelling = False
    return {rank: called for rank, (_, called) in reports.items()}


def gather(job: Job, call: str, value: _Result) -> dict[int, _Result]:
    """Within a collective call: every reachable rank's small `value`, in rank order."""
    return collectives.gather(job.peers, call, value)


def together(job: Job, call: str, work: Callable[[], _Result]) -> dict[int, _Result]:
    """Every rank's result of `work`. If it fails on one rank, all raise, with any other shards."""
    try:
        result = work()
    except Exception as error:
        _failures(job, gather(job, call, (None, str(error) or repr(error))))
        raise
    reports = gather(job, call, (result, ""))
    if failures := _failures(job, reports):
        raise ValueError(f"{call} failed on {failures[0]}")
    return {rank: report[0] for rank, report in reports.items()}


def across_shards(job: Job, value: _Result) -> list[_Result]:
    """Within a collective call: the small `value` of each rank that holds a part of this node."""
    site = job.site() if "shard" in job.terms else None
    return site.gather(value) if site else [value]


def _failures(job: Job, reports: dict[int, tuple[Any, str]]) -> list[str]:
    shard = f" of {job.terms['shard']}" if "shard" in job.terms else ""
    known = [f"rank {rank}{shard}: {failure}" for rank, (_, failure) in reports.items() if failure]
    return [failure for each in across_shards(job, known) for failure in each]

"""Defines collective calls, in which all ranks succeed or all raise."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import torch

from .. import interrupts, shards
from ..parameters.models import LocalModels

_Value = TypeVar("_Value")
_Arguments = ParamSpec("_Arguments")


class Call:
    """A collective call in progress. This class serves a process that makes its calls alone.

    Attributes:
        name: what errors call it.
        site: the ranks that hold the other shards of this rank's model, if it is sharded.
        callers: the ranks that made the call. Under `Join`, any others are out of batches.
    """

    def __init__(self, name: str, rank: int = 0, site: shards.Site | None = None) -> None:
        self.name, self.rank, self.site, self.callers = name, rank, site, [rank]

    def gather(self, value: _Value) -> dict[int, _Value]:
        """Return the small `value` of every reachable rank, in rank order."""
        return {self.rank: value}

    def reduce(
        self, value: _Value, combine: Callable[[_Value, _Value], _Value], to: int | None = None
    ) -> _Value:
        """Combine the large values of all reachable ranks. With `to`, only that rank gets all."""
        return value

    def across_shards(self, value: _Value) -> list[_Value]:
        """Return the small `value` of each rank that holds a shard of this node."""
        return self.site.gather(value) if self.site else [value]

    def together(self, work: Callable[[], _Value]) -> dict[int, _Value]:
        """Return every rank's result of `work`. If it fails on any rank or shard, all raise."""
        try:
            result = work()
        except Exception as error:
            self._failures(self.gather((None, str(error) or repr(error))))
            raise
        reports = self.gather((result, ""))
        if failures := self._failures(reports):
            raise ValueError(f"{self.name} failed on {failures[0]}")
        return {rank: report[0] for rank, report in reports.items()}

    def _failures(self, reports: dict[int, tuple[Any, str]]) -> list[str]:
        shard = f" of {self.site.name}" if self.site else ""
        known = [f"rank {rank}{shard}: {error}" for rank, (_, error) in reports.items() if error]
        return [failure for each in self.across_shards(known) for failure in each]


class _Caller(Protocol):
    models: LocalModels

    def begin_call(self, name: str, arguments: tuple[Any, ...]) -> Call: ...


_Driver = TypeVar("_Driver", bound=_Caller)

COLLECTIVES: dict[str, Callable[..., Any]] = {}  # A rank that is out of batches finds them here.


def collective(
    name: str, *, on_mean_model: bool = False
) -> Callable[
    [Callable[Concatenate[_Driver, Call, _Arguments], _Value]],
    Callable[Concatenate[_Driver, _Arguments], _Value],
]:
    """Make `function(driver, call, *arguments)` run with all ranks at one step.

    Its callers leave out `call`. `on_mean_model` says that it may be called inside `averaged()`.
    """

    def decorate(function: Callable[..., _Value]) -> Any:
        @functools.wraps(function)
        @interrupts.deferred
        @torch.inference_mode(False)  # State that is made in inference mode cannot be updated.
        def run(driver: _Caller, *arguments: Any) -> _Value:
            if not on_mean_model:
                driver.models.require_own_parameters(name)
            return function(driver, driver.begin_call(name, arguments), *arguments)

        COLLECTIVES[name] = function
        return run

    return decorate

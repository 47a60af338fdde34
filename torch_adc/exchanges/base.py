"""Defines the interface between an exchange and a driver, and the state that all exchanges have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..kernels.runtime import Array
from ..parameters.models import LocalModels
from ..parameters.overwrites import OverwriteDetector
from .record import ExchangeRecord, stacked


@dataclass(kw_only=True)
class ExchangeState:
    """All that changes during training. A load replaces the whole object, so it is easy to undo.

    Attributes:
        sequence: the number in the latest messages. It is the same on all ranks at one step.
        memory, scalars: the algorithm's own state, with a row for each local node.
        peak: computes the largest magnitude in the latest messages, which costs a pass over them.
        sends_differences: whether the latest messages were compressed differences. Only those
            need overwritten tensors to be detected.
        former_compressor: the earlier default compressor that a loaded run goes on with.
    """

    seed: int
    step: int = 0
    sequence: int = 0
    memory: dict[str, Tensor] = field(default_factory=dict)
    scalars: dict[str, Array] = field(default_factory=dict)
    amplification: float = 1.0
    peak: Callable[[], float] = float
    sends_differences: bool = True
    former_compressor: str | None = None


State = TypeVar("State", bound=ExchangeState)


class Exchange(ABC, Generic[State]):
    """Runs an algorithm on the local nodes. It never sends or waits, as that is a driver's job.

    Attributes:
        depends_on_shapes: whether viewing a parameter in another shape voids messages in flight.
    """

    depends_on_shapes = False

    def __init__(self, models: LocalModels, state: State) -> None:
        self.models, self.state = models, state

    @abstractmethod
    def disagreement(self) -> float:
        """Return the distance between the local nodes and what they know of their neighbours."""

    # Tensors that the user overwrites

    def after_step(self) -> None:
        """Note the parameters as the step leaves them, to tell later what the user has changed."""
        if self.state.sends_differences:
            self.models.overwrites.after_step(self.models.vectors)
        else:
            self.models.overwrites.stop_watching()

    def collect_overwrites(self) -> None:
        """Mark the tensors that were overwritten, to be sent whole. This may wait for a device."""
        if (overwritten := self.models.overwrites.take()) is not None:
            self._mark_overwritten(overwritten)

    @abstractmethod
    def _mark_overwritten(self, overwritten: Array) -> None: ...

    @abstractmethod
    def widen(self, values: Tensor, tensors: int, identical: bool) -> None:
        """Append state for new tensors. `identical` says that all nodes have the same `values`."""

    # Saved state

    def save(self) -> list[ExchangeRecord]:
        """Return a record for each local node."""
        self.collect_overwrites()
        state, nodes = self.state, len(self.models.modules)
        for name, rows in state.scalars.items():
            if not isinstance(rows, np.ndarray) or rows.shape[:1] != (nodes,):
                raise TypeError(
                    f"nodes.scalars[{name!r}] cannot be saved: make it a NumPy array with a row "
                    f"for each of the {nodes} local nodes"
                )
        peak, samples = float(state.peak()), self.models.overwrites.samples
        return [
            ExchangeRecord(
                step=state.step,
                sequence=state.sequence,
                seed=int(state.seed),
                memory={name: rows[row].clone() for name, rows in state.memory.items()},
                scalars={name: torch.tensor(rows[row]) for name, rows in state.scalars.items()},
                max_transmitted=peak,
                amplification=float(state.amplification),
                samples=[torch.tensor(rows[row]) for rows in samples] or None,
                **own,
            )
            for row, own in enumerate(self._save_nodes())
        ]

    def load(self, saved: Sequence[ExchangeRecord]) -> None:
        """Replace `state` with that of one record for each local node."""
        first, device = saved[0], self.models.like.device
        memory, scalars = stacked([r.memory for r in saved]), stacked([r.scalars for r in saved])
        common = ExchangeState(
            seed=first.seed,
            step=first.step,
            sequence=first.sequence,
            memory={name: rows.to(device) for name, rows in memory.items()},
            scalars={name: rows.cpu().numpy() for name, rows in scalars.items()},
            amplification=first.amplification,
            peak=partial(float, max(record.max_transmitted for record in saved)),
            sends_differences=all(record.samples for record in saved),
        )
        self._load_state(saved, common)
        samples = zip(*(record.samples or () for record in saved), strict=False)
        self.models.overwrites = OverwriteDetector([torch.stack(s).cpu().numpy() for s in samples])

    @abstractmethod
    def _save_nodes(self) -> Iterator[dict[str, Any]]:
        """Yield the fields of each local node's record that depend on the kind of exchange."""

    @abstractmethod
    def _load_state(self, saved: Sequence[ExchangeRecord], common: ExchangeState) -> None: ...

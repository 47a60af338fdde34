"""Turns each local node into a record, and loads such records in a way that can be undone."""

import contextlib
from typing import Any

import numpy as np
from torch import Tensor

from ..exchanges.base import Exchange
from ..parameters import layout, model_state
from ..parameters.base_optimizer import Load
from ..parameters.layout import Table
from ..parameters.vectors import real
from .record import Label, NodeRecord
from .statistics import Traffic

# A run of release 0.2.0 goes on with the default compressor that ADC had then.
_FORMER_DEFAULTS = {("RandomRounding(step=1.0)", "AdaptiveRounding(step=1.0)")}


class NodeStore:
    """Saves and loads the models, the base optimizer, the exchange and the byte counts.

    Args:
        config: the algorithm, the compressor, the topology and any shard, in words.
        settings: the model's own settings, such as LoRA's alpha, as they were at start-up.

    Attributes:
        run: the ID of the training run that the weights belong to. A load sets it to the save's.
    """

    def __init__(
        self,
        exchange: Exchange[Any],
        traffic: Traffic,
        local: range,
        config: dict[str, str],
        settings: dict[str, str],
        run: str,
    ) -> None:
        self._exchange, self._models, self._traffic = exchange, exchange.models, traffic
        self._local, self._config, self._settings, self.run = local, config, settings, run

    def export(self, whole: bool, rates: list[float | None] | None) -> list[NodeRecord]:
        models, tables = self._models, self._models.tables()
        config = self._full_config()
        config["compressor"] = self._exchange.state.former_compressor or config["compressor"]
        bases = models.base.export(tables, rates) if whole else None
        trained = list(map(layout.names_of, models.vectors.tensors, tables))
        states = list(map(model_state.state, models.modules)) if whole else []
        unlisted = list(map(model_state.unlisted, models.modules, states, trained))
        return [
            NodeRecord(
                **vars(record),
                node=self._local[row],
                terms=config,
                run=self.run,
                settings=self._settings or None,
                trained=trained[row],
                bytes_sent=int(self._traffic.sent[row]),
                bytes_uncompressed=int(self._traffic.uncompressed[row]),
                copies=dict(sorted(models.base.copy_keys.items())) or None,
                model=states[row] if whole else None,
                unlisted=unlisted[row] or None if whole else None,
                optimizer=bases[row] if bases else None,
            )
            for row, record in enumerate(self._exchange.save())
        ]

    def _full_config(self, saved: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return what a record with the terms `saved` must match.

        Its compressor may be a former default. In a swarm, SharedADC's state fits any settings.
        """
        config = self._config | {
            "base optimizer": self._models.base.kind,
            "model parameter": layout.outline(layout.parameters(self._models.modules[0])),
        }
        if saved and (saved["compressor"], config["compressor"]) in _FORMER_DEFAULTS:
            config["compressor"] = saved["compressor"]
        if saved and config.get("topology") == "a swarm":
            algorithms = self._config["algorithm"], saved["algorithm"]
            if all(each.startswith("SharedADC(") for each in algorithms):
                config["algorithm"] = saved["algorithm"]
        return config

    def fits(self, label: Label, node: int) -> bool:
        """Return whether a node's file was written by a job like this one."""
        model = self._models.modules[node - self._local.start if node in self._local else 0]
        optimized = set(map(id, self._models.base.parameters()))
        names = {name for name, p in layout.parameters(model).items() if id(p) in optimized}
        expected = self._full_config(label.config)
        return label.config == expected and label.optimized == names

    def check(self, record: NodeRecord) -> None:
        """Raise ValueError if a record is for another job."""
        # Only settings that both have count, as another release of a library may name others.
        saved = record.settings or {}
        settings = {name: self._settings.get(name, value) for name, value in saved.items()}
        fault = layout.difference(record.terms, self._full_config(record.terms))
        if fault := fault or layout.difference(saved, settings):
            raise ValueError(
                f"the saved state is for another job: {fault[0]} is {fault[1]} there but "
                f"{fault[2]} here. Build the same job, with any pruning or parametrization that it "
                "had by then, or load only the models' weights and start a new optimizer"
            )

    def prepare(self, saved: list[NodeRecord]) -> Load:
        """Check that one record for each local node fits, and return a function that loads them."""
        models, first, tables = self._models, saved[0], self._models.tables()
        self.check(first)
        for record in saved:
            if _position(record) != _position(first):
                raise ValueError(
                    f"the saved state is mixed: node {first.node} is at step {first.step} and node "
                    f"{record.node} at step {record.step} of another. Load one save"
                )
        if first.estimate.dtype != models.like.dtype:
            raise ValueError(
                f"the saved state was kept in {first.estimate.dtype}, and this optimizer keeps "
                f"{models.like.dtype}: wrap the model in the dtype it was first wrapped in"
            )
        trained = list(map(_trained, saved, tables))
        loads: list[Load] = []
        if first.model is not None:
            loads.append(models.base.prepare(tables, [record.optimizer or {} for record in saved]))
            for model, record in zip(models.modules, saved, strict=True):
                loads.append(model_state.prepare(model, record.model or {}, record.unlisted or {}))

        def load(undo: contextlib.ExitStack) -> None:
            for each in loads:
                each(undo)
            self._load_exchange(saved, trained, undo)

        return load

    def _load_exchange(
        self, saved: list[NodeRecord], trained: list[list[Tensor]], undo: contextlib.ExitStack
    ) -> None:
        first, traffic = saved[0], self._traffic
        # Loading only rebinds attributes of these objects, so restoring the attributes undoes it.
        for owner in self, self._models, self._exchange, traffic:
            undo.callback(vars(owner).update, dict(vars(owner)))
        self._models.base.set_copy_keys(first.copies or {}, undo)
        self._models.select(trained)
        self._exchange.load(saved)
        if first.terms["compressor"] != self._config["compressor"]:
            self._exchange.state.former_compressor = first.terms["compressor"]
        traffic.sent = np.array([record.bytes_sent for record in saved])
        traffic.uncompressed = np.array([record.bytes_uncompressed for record in saved])
        self.run = first.run or self.run


def _position(record: NodeRecord) -> tuple[Any, ...]:
    return record.run, record.step, record.sequence, record.terms, len(record.estimate)


def _trained(record: NodeRecord, table: Table) -> list[Tensor]:
    """Find a record's parameters. It may name them as before pruning or a parametrization."""
    tensors, remedy = [], model_state.REBUILD
    for name in record.trained:
        path, dot, last = name.rpartition(".")
        names = name, f"{name}_orig", f"{path}{dot}parametrizations.{last}.original"
        found = [table[each] for each in (*names, name.removesuffix("_orig")) if each in table]
        if not found:
            raise ValueError(f"the saved state trains {name}, which is missing: {remedy}")
        tensors.append(found[0])
    if sum(real(tensor).numel() for tensor in tensors) != len(record.estimate):
        raise ValueError(f"the saved state trains parameters of other sizes: {remedy}")
    return tensors

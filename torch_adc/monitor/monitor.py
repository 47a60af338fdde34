"""Writes TensorBoard event files from a step hook."""

import atexit
import importlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch

from .. import interrupts
from ..drivers.statistics import Stats
from ..drivers.swarm.driver import SwarmDriver
from ..optimizer import DecentralizedOptimizer, driver_of, unwrapped
from ..settings import integer
from . import swarm_status, topology_plot

# Only this many groups' learning rates are logged, as some models have one for each layer.
_MAX_GROUPS = 8


@dataclass
class _Series:
    """Holds the values that the user has logged under one name since the last write."""

    values: dict[int, list[Any]] = field(default_factory=dict)  # The keys are nodes.
    step: int = 0
    bytes_sent: int = 0


def _snapshot(value: Any) -> Any:
    """Return a number, or a copy of an accelerator's tensor so that it can be read later."""
    if isinstance(value, torch.Tensor):
        return value.item() if value.is_cpu else value.detach().reshape(()).float().clone()
    return float(value)


def _swarm_scalars(swarm: SwarmDriver) -> dict[str, float]:
    links = swarm.link_stats()
    scalars = swarm_status.scalars(swarm.mesh.status()) | {"swarm/links": len(links)}
    for member, link in links.items():
        scalars[f"link_bytes_sent/{member}"] = link.bytes_sent
        scalars[f"link_round_trip_ms/{member}"] = 1e3 * link.round_trip
        scalars[f"link_disagreement/{member}"] = link.disagreement
    return scalars


class TensorBoardMonitor:
    """Writes traffic, consensus and your own scalars to TensorBoard, from a step hook.

    Create one on every rank, with the same `log_dir`. After a resume, the curves continue from the
    step that was loaded. A member of a swarm writes one TensorBoard run, with `swarm_step` on the
    x-axis, which also shows the loss and speed of every member, and this one's links. The monitor
    needs the `tensorboard` extra.

    Args:
        optimizer: the `DecentralizedOptimizer` to monitor.
        log_dir: the directory that gets a TensorBoard run for each rank and for each node.
        every: the number of steps between writes.
        exact_consensus: whether to log `consensus_error()` across ranks too, which sends whole
            models at each write. Otherwise the monitor sends nothing.
        node_runs: how many of this process's nodes get a run, and so a file, of their own.
    """

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        log_dir: str | os.PathLike[str],
        every: int = 200,
        *,
        exact_consensus: bool = False,
        node_runs: int = 16,
    ) -> None:
        for package in "tensorboard", "matplotlib":
            try:
                importlib.import_module(package)
            except ImportError as error:
                raise ImportError(
                    f"TensorBoardMonitor needs {package}, from the `tensorboard` extra: run "
                    "`pip install tensorboard matplotlib`"
                ) from error
        self._driver = driver_of(optimizer)
        self._placement = self._driver.placement
        self._every, self._root = integer("every", every), Path(log_dir, self._placement.shard)
        node_runs = integer("node_runs", node_runs, 0)
        self._swarm = swarm = self._driver if isinstance(self._driver, SwarmDriver) else None
        self._has_all = len(self._placement.local) == len(self._placement.topology) and not swarm
        self._exact = exact_consensus or self._has_all
        self._run = f"member-{swarm.mesh.id}" if swarm else f"rank-{self._placement.rank}"
        self._nodes_with_runs = self._placement.local[: 0 if swarm else node_runs]
        self._root.mkdir(parents=True, exist_ok=True)
        self._writers: dict[str, Any] = {}
        self._restart()
        self._driver.on_load.append(self._restart)
        self._detach: list[Callable[[], None]] = [
            unwrapped(optimizer).register_step_post_hook(self._after_step).remove,
            partial(self._driver.on_load.remove, self._restart),
        ]
        atexit.register(self.close)

    def log(self, name: str, value: Any, node: int | None = None) -> None:
        """Record a scalar. Values with the same name are averaged until the next write.

        Args:
            name: the TensorBoard tag.
            value: a number or a tensor. Without `node`, it may also be a sequence or a 1-D tensor
                with one value for each local node. A GPU tensor is not read until the next write.
            node: the one of `optimizer.local_nodes` that the value belongs to. By default it
                belongs to all of them.
        """
        local = self._placement.local
        if node is not None and node not in local:
            raise ValueError(f"node={node} is not in this process, which has {list(local)}")
        is_row = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        values = [_snapshot(each) for each in value] if is_row else [_snapshot(value)]
        if len(values) != 1 and (node is not None or len(values) != len(local)):
            raise ValueError(
                f"{name!r} has {len(values)} values: log one number, or one for each of the "
                f"{len(local)} local nodes"
            )
        series = self._series.get(name) or _Series()
        for index, owner in enumerate(local if node is None else (node,)):
            series.values.setdefault(owner, []).append(values[index % len(values)])
        series.step, series.bytes_sent = self._progress()
        self._series[name] = series  # This comes last, so an interrupt leaves no empty series.

    def _progress(self) -> tuple[int, int]:
        """Return the step and the first node's bytes sent, at less cost than `stats()`."""
        return self._driver.swarm_step, int(self._driver.traffic.sent[0])

    def _restart(self) -> None:
        """Continue from the current step. TensorBoard drops any old events beyond that step."""
        self._close_writers()
        self._series: dict[str, _Series] = {}
        self._last, self._last_time = self._driver.stats(), time.monotonic()
        self._first_step, self._first_bytes = self._progress()
        self._drawn_lost_links: object = None

    def _writer(self, run: str, start: int) -> Any:
        if run not in self._writers:
            from torch.utils.tensorboard import SummaryWriter

            purge = start + 1 if start else 0
            self._writers[run] = SummaryWriter(
                str(self._root / run), purge_step=purge, flush_secs=5
            )
        return self._writers[run]

    def _after_step(self, *_hook_arguments: Any) -> None:
        step = self._driver.steps
        if step % self._every == 0 and step != self._last.step:
            self._write(self._exact)

    @interrupts.deferred
    def _write(self, exact: bool) -> None:
        now, rank = self._driver.stats(), self._placement.rank
        writer, swarm = self._writer(self._run, self._first_step), self._swarm
        if now.step > self._last.step:
            for tag, value in (
                self._measure(now, exact) | (_swarm_scalars(swarm) if swarm else {})
            ).items():
                writer.add_scalar(tag, value, now.swarm_step)
        unreachable = {self._placement.ranks[node] for node in now.dropped_nodes}
        if (
            not swarm
            and unreachable >= set(range(rank))
            and self._drawn_lost_links != now.lost_links
        ):
            image = topology_plot.draw(self._placement.topology, now)
            writer.add_image("topology", image, now.step, dataformats="HWC")
            self._drawn_lost_links = now.lost_links
        for name, series in self._series.items():
            means = {n: float(sum(each)) / len(each) for n, each in series.values.items() if each}
            mean = sum(means.values()) / len(means)
            writer.add_scalar(name, mean, series.step)
            by_bytes = self._writer(f"{self._run}/by-bytes", self._first_bytes)
            by_bytes.add_scalar(f"against_bytes/{name}", mean, int(series.bytes_sent))
            for node in means.keys() & self._nodes_with_runs:
                own = self._writer(f"node-{node}", self._first_step)
                own.add_scalar(name, means[node], series.step)
        self._series, self._last, self._last_time = {}, now, time.monotonic()

    def _measure(self, now: Stats, exact: bool) -> dict[str, float]:
        last, vectors = self._last, self._driver.models.vectors
        steps, sent = now.step - last.step, now.bytes_sent - last.bytes_sent
        bytes_per_value = vectors.nbytes / vectors.shape[1]
        values_sent = (now.bytes_uncompressed - last.bytes_uncompressed) / bytes_per_value
        scalars = {
            "traffic/bytes_sent": now.bytes_sent,
            "traffic/compression_ratio": now.compression_ratio,
            "traffic/bits_per_parameter": 8 * sent / values_sent if values_sent else 0.0,
            "messages/max_transmitted": now.max_transmitted,
            "messages/amplification": now.amplification,
            "time/waiting_ms_per_step": 1e3 * (now.wait_seconds - last.wait_seconds) / steps,
            "time/total_ms_per_step": 1e3 * (time.monotonic() - self._last_time) / steps,
            "consensus/neighborhood_error": self._driver.disagreement(),
        }
        if exact:
            scalars["consensus/error"] = self._driver.consensus_error()
        if now.lost_links:
            scalars["consensus/dropped_nodes"] = len(now.dropped_nodes)
        for index, rate in enumerate(self._driver.models.base.rates()[:_MAX_GROUPS]):
            if rate is not None:
                scalars[f"learning_rate/group_{index}"] = rate
        return scalars

    def _close_writers(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    @interrupts.deferred
    def close(self) -> None:
        """Write any remaining values and detach from the optimizer. This also runs at exit."""
        if self._detach:
            while self._detach:
                self._detach.pop()()
            atexit.unregister(self.close)
            try:  # Other ranks may have left, so only local nodes give an exact consensus error.
                self._write(exact=self._has_all)
            except FloatingPointError:  # A model that has diverged has none.
                self._write(exact=False)
            self._close_writers()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

"""The step hook that writes event files."""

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
from . import picture

_GROUPS = 8  # whose learning rates are shown; some models have a group for each layer


@dataclass
class _Series:
    """What the user logged under one name since the last write."""

    values: dict[int, list[Any]] = field(default_factory=dict)  # by node
    step: int = 0
    bytes_sent: int = 0


def _kept(value: Any) -> Any:
    """A number now, or a tensor on an accelerator to be read later."""
    if isinstance(value, torch.Tensor):
        return value.item() if value.is_cpu else value.detach().reshape(()).float().clone()
    return float(value)


def _of_a_swarm(swarm: SwarmDriver) -> dict[str, float]:
    links = swarm.link_stats()
    scalars: dict[str, float] = {
        "swarm/members": len(swarm.mesh.members()),
        "swarm/links": len(links),
    }
    for member, link in links.items():
        scalars[f"link_bytes_sent/{member}"] = link.bytes_sent
        scalars[f"link_round_trip_ms/{member}"] = 1e3 * link.round_trip
        scalars[f"link_disagreement/{member}"] = link.disagreement
    return scalars


class TensorBoardMonitor:
    """Writes traffic, consensus and the user's own scalars to TensorBoard, from a step hook.

    Make one on every rank, with the same `log_dir`. After a resume, the curves go on from the step
    that was loaded. A member of a swarm has one run, against `swarm_step`, which also shows the
    members and its links. Needs the `tensorboard` extra.

    Args:
        optimizer: the job to watch.
        log_dir: gets a run for each rank and for each node.
        every: steps between writes.
        exact_consensus: log `consensus_error()` across ranks too, which sends whole models at each
            write. Otherwise the monitor sends nothing.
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
        has_all = len(self._placement.local) == len(self._placement.topology) and not swarm
        self._exact = exact_consensus or has_all
        self._run = f"member-{swarm.mesh.id}" if swarm else f"rank-{self._placement.rank}"
        self._with_runs = self._placement.local[: 0 if swarm else node_runs]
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
        """Record a scalar. Values under one name are averaged until the next write.

        Args:
            name: the tag.
            value: a number or tensor; or, without `node`, a sequence or 1-D tensor that has one for
                each local node. A GPU tensor is not read until the write.
            node: which of `optimizer.local_nodes` the value belongs to, if not all.
        """
        local = self._placement.local
        if node is not None and node not in local:
            raise ValueError(f"node={node} is not in this process, which has {list(local)}")
        is_row = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        values = [_kept(each) for each in value] if is_row else [_kept(value)]
        if len(values) != 1 and (node is not None or len(values) != len(local)):
            raise ValueError(
                f"{name!r} has {len(values)} values: log one number, or one for each of the "
                f"{len(local)} local nodes"
            )
        series = self._series.get(name) or _Series()
        for index, owner in enumerate(local if node is None else (node,)):
            series.values.setdefault(owner, []).append(values[index % len(values)])
        series.step, series.bytes_sent = self._progress()
        self._series[name] = series  # last, so that an interrupt leaves no empty series

    def _progress(self) -> tuple[int, int]:
        """Return the step and the first node's bytes, which cost less than `stats()`."""
        return self._driver.swarm_step, int(self._driver.traffic.sent[0])

    def _restart(self) -> None:
        """Take the present step as the start. TensorBoard will drop older events beyond it."""
        self._close_writers()
        self._series: dict[str, _Series] = {}
        self._last, self._last_time = self._driver.stats(), time.monotonic()
        self._first_step, self._first_bytes = self._progress()
        self._drawn: object = None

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
                self._measure(now, exact) | (_of_a_swarm(swarm) if swarm else {})
            ).items():
                writer.add_scalar(tag, value, now.swarm_step)
        unreachable = {self._placement.ranks[node] for node in now.dropped_nodes}
        if not swarm and unreachable >= set(range(rank)) and self._drawn != now.lost_links:
            image = picture.draw(self._placement.topology, now)
            writer.add_image("topology", image, now.step, dataformats="HWC")
            self._drawn = now.lost_links
        for name, series in self._series.items():
            means = {n: float(sum(each)) / len(each) for n, each in series.values.items() if each}
            mean = sum(means.values()) / len(means)
            writer.add_scalar(name, mean, series.step)
            by_bytes = self._writer(f"{self._run}/by-bytes", self._first_bytes)
            by_bytes.add_scalar(f"against_bytes/{name}", mean, int(series.bytes_sent))
            for node in means.keys() & self._with_runs:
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
        for index, rate in enumerate(self._driver.models.base.rates()[:_GROUPS]):
            if rate is not None:
                scalars[f"learning_rate/group_{index}"] = rate
        return scalars

    def _close_writers(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    @interrupts.deferred
    def close(self) -> None:
        """Write what is left and detach from the optimizer. Also done at exit."""
        if self._detach:
            while self._detach:
                self._detach.pop()()
            atexit.unregister(self.close)
            self._write(exact=False)
            self._close_writers()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

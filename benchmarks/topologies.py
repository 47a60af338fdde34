"""Compare topologies on up to 256 simulated nodes: `python -m benchmarks.topologies`."""

from dataclasses import replace
from functools import partial

import torch
from torch import nn

from torch_adc import Topology, algorithms

from . import report
from .jobs import JOBS
from .methods import gossip
from .store import Record, ResultStore


def _run(name: str, nodes: int) -> Record:
    job = replace(
        JOBS["reference"](),
        build_model=lambda: nn.Sequential(nn.Flatten(), nn.Linear(784, 10)),
        optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0.01, momentum=0.9),
        nodes=nodes,
        steps=300,
    )
    topology = Topology(name, nodes)
    with gossip(algorithms.LatticeADC(), None, job, 0, topology=topology) as trainer:
        for batches in job.batches(0):
            trainer.step(batches)
    scores = [job.evaluate(model).accuracy for model in trainer.models[:: nodes // 16]]
    return {
        "neighbours": len(topology.neighbors(0)),
        "gap": topology.spectral_gap,
        "bytes": trainer.sent() / job.steps,
        "ratio": trainer.optimizer.stats().compression_ratio,
        "accuracy": sum(scores) / len(scores),
    }


def tables(measure: bool = False) -> dict[str, str]:
    store = ResultStore("topologies", measure)
    records = [
        store.get_or_run({"topology": name, "nodes": nodes}, partial(_run, name, nodes))
        for nodes in (16, 256)
        for name in ("ring", "torus", "exponential")
    ]
    columns = {
        "Topology, nodes": "{topology}, {nodes}",
        "Neighbours": "{neighbours}",
        "Spectral gap": "{gap:.2g}",
        "Bytes per node per step": "{bytes:,.0f}",
        "Compression ratio": "{ratio:.0f}",
        "Accuracy, %": "{accuracy:.1f}",
    }
    return {"topologies": report.records_table(columns, records)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    report.show(*tables(measure=True).values())

"""Checks that a user's algorithm can do everything that the built-in ones do."""

import ast
import re

import numpy as np
import pytest
import torch

import torch_adc
from tests.support.jobs import build, mlp, same, train
from tests.support.processes import ROOT, launch
from torch_adc import algorithms, load_checkpoint, save_checkpoint


def members(*kinds):
    return {name for kind in kinds for name in vars(kind) if not name.startswith("_")}


def test_the_manual_has_every_member_of_the_interface():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/extending.md").read_text(), re.MULTILINE)
    kinds = algorithms.Nodes, algorithms.Link, algorithms.Algorithm, algorithms.LinkAlgorithm
    assert set(re.findall(r"`(\w+)", " ".join(rows))) == members(*kinds) | {"nodes", "link"}


@pytest.mark.parametrize(("name", "kind"), [("nodes", algorithms.Nodes), ("link", algorithms.Link)])
def test_the_built_in_algorithms_use_exactly_the_public_interface(name, kind):
    used = {
        node.attr
        for path in (ROOT / "torch_adc/algorithms").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in (name, f"self._{name}")
    }
    assert used == members(kind)


class OwnGrid(torch_adc.Algorithm):
    """Rounds in plain torch, to a grid that follows each node's updates."""

    def before_update(self, nodes):
        nodes.scratch["x"] = nodes.x.clone()

    def step(self, nodes):
        size = nodes.scalars.setdefault("size", np.zeros(len(nodes.x)))
        size += 0.5 * ((nodes.x - nodes.scratch["x"]).abs().amax(1).numpy() - size)
        for rows, symbols, floats in nodes.receive_symbols() if nodes.in_flight else ():
            nodes.estimates[rows] += torch.from_numpy(symbols.dense(nodes.offsets[-1]) * floats)
        nodes.x += 0.5 * nodes.pull(nodes.estimates)
        grid = nodes.x.new_tensor(size[:, None] / 4)
        nodes.send_symbols(((nodes.x - nodes.own(nodes.estimates)) / grid).round().long(), grid)


class Silent(torch_adc.Algorithm):
    def step(self, nodes):
        pass


def with_own_symbols(rank, nodes, folder):
    job, resumed = (build(nodes, algorithm=OwnGrid()) for _ in range(2))
    train(*job, 10)
    save_checkpoint(folder, job[1])
    load_checkpoint(folder, resumed[1])
    same(x := train(*resumed, 10), train(*job, 10))
    return x, job[1].stats().compression_ratio, job[1].consensus_error()


def test_an_algorithm_with_its_own_rounding_mixes_resumes_and_runs_on_processes(tmp_path):
    x, ratio, error = with_own_symbols(0, 3, tmp_path)
    alone = train(*build(3, algorithm=Silent()), 20)
    assert ratio > 6 and error < 0.5 * (alone - alone.mean(0)).norm()
    same(torch.cat([end for end, _, _ in launch(with_own_symbols, 3, 1, tmp_path / "real")]), x)


def csr(starts, columns, values):
    return lambda nodes: nodes.send_symbols(tuple(map(np.array, (starts, columns, values))))


@pytest.mark.parametrize(
    ("step", "text"),
    [
        (lambda nodes: nodes.receive(), "nothing was sent"),
        (lambda nodes: nodes.receive_symbols(), "nothing was sent"),
        (lambda nodes: [nodes.send(nodes.x), nodes.send(nodes.x)], "still in flight"),
        (lambda nodes: nodes.send(nodes.x[:, :3]), "local tensor of shape"),
        (lambda nodes: nodes.pull(nodes.x[:1]), "held tensor of shape"),
        (lambda nodes: nodes.send_symbols(nodes.x), "integer tensor"),
        (lambda nodes: nodes.send_symbols(nodes.x.long()[:1]), "integer tensor"),
        (lambda nodes: nodes.send_symbols(nodes.x.long(), nodes.x / 0), "all finite"),
        (lambda nodes: nodes.send_symbols(nodes.x.long(), np.ones(2)), "2 rows"),
        (lambda nodes: nodes.refuse(1, 280), r"node 1 .* parameter 0\.bias"),
        (csr([0, 1], [0], [1]), "in order"),
        (csr([0, 5, 1], [0], [1]), "in order"),
        (csr([0, 2, 2], [3, 3], [1, 1]), "in order"),
        (csr([0, 1, 1], [-1], [1]), "in order"),
        (csr([0, 1, 1], [2**32], [1]), "in order"),
        (csr([0, 1, 1], [0], [0]), "non-zero"),
        (csr([0, 1, 1], [0], [0.5]), "integer arrays"),
    ],
)
def test_mistakes_in_a_custom_algorithm_are_explained(step, text):
    algorithm = type("Mistaken", (torch_adc.Algorithm,), {"step": staticmethod(step)})()
    with pytest.raises((RuntimeError, ValueError, FloatingPointError), match=text):
        build(2, algorithm=algorithm)[1].step()


def test_scalars_that_cannot_be_saved_are_named():
    algorithm = type(
        "Counting", (torch_adc.Algorithm,), {"step": lambda _, n: n.scalars.update(k=1.0)}
    )
    _, optimizer = build(2, algorithm=algorithm())
    optimizer.step()
    with pytest.raises(TypeError, match=r"scalars\['k'\].* a row for each"):
        optimizer.state_dict()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_addresses_are_offered_only_where_they_can_be_trusted(dtype):
    seen = []

    def step(nodes):
        seen.extend([nodes.addresses, nodes.x, nodes.addresses])

    algorithm = type("Looking", (torch_adc.Algorithm,), {"step": staticmethod(step)})()
    replicas, optimizer = build(2, model=mlp(dtype), algorithm=algorithm)
    optimizer.step()
    places = [[p.data_ptr() for p in replica.parameters()] for replica in replicas]
    assert seen[0].tolist() == places if dtype == torch.float32 else seen[0] is None
    assert seen[2] is None

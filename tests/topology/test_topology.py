import math
import tracemalloc

import networkx
import numpy as np
import pytest
import torch

from torch_adc import Topology
from torch_adc.topology import graphs, spectrum
from torch_adc.topology.matchings import edge_colouring


@pytest.mark.parametrize("name", graphs.NAMED)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 12, 16])
def test_named_graphs_give_valid_matrices(name, n):
    topology = Topology(name, n)
    w = topology.matrix()
    assert torch.equal(w, w.T) and (w >= 0).all()
    torch.testing.assert_close(w.sum(0), torch.ones(n).double())
    assert topology.beta == pytest.approx(float(torch.linalg.matrix_norm(w - 1 / n, 2)), abs=1e-12)
    assert topology.spectral_gap > 0
    torch.testing.assert_close(Topology(w).matrix(), w)


def test_named_graphs_have_the_expected_neighbours():
    expected = {
        "ring": [1, 15],
        "star": list(range(1, 16)),
        "complete": list(range(1, 16)),
        "torus": [1, 3, 4, 12],
        "exponential": [1, 2, 4, 8, 12, 14, 15],
    }
    assert {name: Topology(name, 16).neighbors(0) for name in expected} == expected
    assert Topology("ring", 8).matrix()[0, [7, 0, 1]].tolist() == pytest.approx([1 / 3] * 3)


def test_networkx_labels_count_in_graph_order():
    graph = networkx.MultiGraph([("hub", (1, 2)), ("hub", 7), ("hub", 7), (7, 7), ("hub", "a")])
    topology = Topology(graph)
    assert topology.neighbors(0) == [1, 2, 3]
    assert topology.matrix()[2].tolist() == [0.25, 0, 0.75, 0]
    assert (topology.beta, topology.max_step_size(10)) == pytest.approx((0.75, 0.1))


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor])
def test_matrices_come_in_any_container(convert):
    w = Topology(convert([[1 / 3] * 3] * 3)).matrix()
    torch.testing.assert_close(w, torch.full((3, 3), 1 / 3).double())
    assert w.sum(1).tolist() == pytest.approx([1, 1, 1], abs=1e-15)


@pytest.mark.parametrize(
    ("graph", "nodes", "reason"),
    [
        ("rnig", 4, "unknown.*'ring'"),
        ("ring", None, "nodes=None"),
        (networkx.path_graph(3), 4, "3 nodes but there are 4"),
        (networkx.empty_graph(0), None, "no nodes"),
        (networkx.Graph([(0, 1), (2, 3)]), 4, "disconnected.*node 2"),
        (networkx.cycle_graph(3, networkx.DiGraph), 3, "directed"),
        (np.eye(3), 3, "disconnected"),
        ([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]], 3, "not symmetric"),
        ([[0.5, 0.2], [0.2, 0.5]], 2, "not doubly stochastic: row 0 sums to 0.7"),
        ([[0.333] * 3] * 3, 3, "look rounded"),
        ([[0.33, 0.33, 0.34]] * 3, 3, "look rounded"),
        (networkx.to_numpy_array(networkx.cycle_graph(4)) / 2, 4, "not contracting"),
        ([[1.5, -0.5], [-0.5, 1.5]], 2, "negative"),
        ([[math.nan, 1], [1, 0]], 2, "finite"),
        ([[1, 0], [1]], 2, "square matrix"),
        (np.ones((2, 3)), 2, r"shape \(2, 3\)"),
        (None, 2, "NoneType"),
    ],
)
def test_refusals_give_the_reason(graph, nodes, reason):
    with pytest.raises(ValueError, match=reason):
        Topology(graph, nodes)


def test_an_odd_ring_needs_no_self_weight():
    w = networkx.to_numpy_array(networkx.cycle_graph(5)) / 2
    assert Topology(w).beta == pytest.approx(math.cos(math.pi / 5))


@pytest.mark.parametrize("graph", [*graphs.NAMED, networkx.barabasi_albert_graph(120, 2, seed=0)])
def test_sparse_spectrum_equals_dense(graph):
    edges = Topology(graph, 120).edges
    assert spectrum._lanczos(edges) == pytest.approx(spectrum.extremes(edges), abs=1e-9)


@pytest.mark.slow
def test_ten_thousand_nodes_need_no_dense_matrix():
    tracemalloc.start()
    ring = Topology("ring", 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # A dense matrix would take 800 MB.
    assert ring.spectral_gap == pytest.approx(
        2 / 3 * (1 - math.cos(2 * math.pi / 10_000)), rel=1e-4
    )


@pytest.mark.parametrize(
    ("name", "nodes", "turns"),
    [
        ("ring", 2, 1),
        ("ring", 10, 2),
        ("ring", 7, 3),
        ("torus", 16, 4),
        ("complete", 8, 7),
        ("star", 6, 5),
    ],
)
def test_links_are_split_into_few_matchings(name, nodes, turns):
    topology = Topology(name, nodes)
    colour = edge_colouring(topology.edges)
    assert set(colour.values()) == set(range(turns))
    for node in range(nodes):
        its = [colour[node, other] for other in topology.neighbors(node)]
        assert len(set(its)) == len(its)
        assert its == [colour[other, node] for other in topology.neighbors(node)]

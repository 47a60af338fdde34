"""Tests the package's layers, its public names, and that it works in bare environments."""

import ast
import functools
import importlib.metadata
import re
import shutil

import networkx

import torch_adc
from tests.support.processes import ROOT, python

PACKAGE = ROOT / "torch_adc"
LAYERS = [
    {"__main__"},
    {"cli"},
    {"integrations", "serving"},
    {"monitor", "checkpoint", "data", "schedule", "replicas"},
    *({name} for name in ("optimizer", "drivers", "exchanges", "parameters", "algorithms")),
    *({name} for name in ("compressors", "transport", "wire", "topology", "kernels")),
    {"errors", "settings", "interrupts", "shards", "reporting"},
    {"internals"},
]

WITHOUT_EXTRAS = """
import sys
for name in '''
    tensorboard matplotlib torchvision mlxtend sklearn scipy tqdm zmq
    accelerate lightning transformers
'''.split():
    sys.modules[name] = None
import torch, torch_adc
try:
    torch_adc.integrations.GossipStrategy
except ImportError as error:
    print(error)
print(torch_adc.__file__, torch_adc.compressors.RandomRounding()(torch.tensor([3.0])))
"""


@functools.cache
def imports_and_attributes(path):
    kinds = ast.Import, ast.ImportFrom, ast.Attribute
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds)]


def nodes_in(pattern):
    for path in sorted(PACKAGE.glob(pattern)):
        relative = path.relative_to(PACKAGE)
        for node in imports_and_attributes(path):
            yield relative, node


def test_imports_point_down_the_layers():
    depths = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    for path, node in nodes_in("**/*.py"):
        parts = path.with_suffix("").parts
        if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts != ("__init__",):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                assert depths[name.split(".")[0]] >= depths[parts[0]], path


def test_no_private_name_is_imported():
    """ruff's SLF check finds private attributes, but not private imports."""
    for path, node in nodes_in("**/*.py"):
        if isinstance(node, ast.Import | ast.ImportFrom) and path.name != "internals.py":
            names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            assert not re.search(r"(^|\.)_", ".".join(names)), path


def imports():
    """Return the graph of the package's imports, including lazy ones and those only for types."""
    modules = {path.relative_to(PACKAGE).with_suffix("").parts for path in PACKAGE.glob("**/*.py")}
    graph = networkx.DiGraph()
    for path, node in nodes_in("**/*.py"):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*path.parts[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                places = (*base, alias.name), (*base, alias.name, "__init__"), base
                target = next((each for each in places if each in modules), (*base, "__init__"))
                graph.add_edge("/".join(path.with_suffix("").parts), "/".join(target))
    return graph


def test_there_is_no_import_cycle():
    graph = imports()
    assert graph.has_edge("drivers/base", "exchanges/base")
    assert list(networkx.simple_cycles(graph)) == []


def imported_by(pattern):
    statements = ast.Import | ast.ImportFrom
    return [ast.unparse(node) for _, node in nodes_in(pattern) if isinstance(node, statements)]


def test_drivers_know_only_the_interfaces_of_transports():
    found = imported_by("drivers/**/*.py")
    assert found and not [
        s for s in found if re.search(r"gloo|distributed|zmq|transport\.swarm", s)
    ]


def test_exchanges_have_no_sockets_threads_or_clocks():
    forbidden = (
        r"\b(socket|zmq|distributed|threading|queue|time|transport(?!\.base import framed))\b"
    )
    found = imported_by("exchanges/**/*.py")
    assert found and not [statement for statement in found if re.search(forbidden, statement)]


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == folders | {"project"}


def test_the_version_is_the_installed_one():
    assert torch_adc.__version__ == importlib.metadata.version("torch_adc")


def test_public_names():
    assert set(torch_adc.__all__) == {
        *("DecentralizedOptimizer", "Stats", "Replicas", "replicate", "Topology", "DiminishingLR"),
        *("Algorithm", "Compressor", "algorithms", "compressors", "data", "TensorBoardMonitor"),
        *("save_checkpoint", "load_checkpoint", "MessageError", "PeerError", "Swarm"),
        "integrations",
    }


def test_it_works_without_extras_and_with_nowhere_to_write(tmp_path):
    copy = shutil.copytree(
        ROOT / "torch_adc", tmp_path / "torch_adc", ignore=lambda *_: ["__pycache__"]
    )
    (copy / "kernels" / "__pycache__").touch()  # a file in the way stops even root
    blocked = str(copy / "py.typed" / "home")
    environment = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    output = python("-c", WITHOUT_EXTRAS, cwd=tmp_path, env=environment)
    assert f"{copy}/__init__.py tensor([3.])" in output
    assert "GossipStrategy needs lightning: run `pip install lightning`" in output
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_later_process_compiles_nothing(tmp_path):
    train = "from tests.support.jobs import *; train(*build(2), 3), train(*build(2, 'lattice'), 3)"
    exec(train, {})
    output = python("-c", train, cwd=ROOT, env={"NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded" in output and "data saved" not in output


WITHOUT_PRIVATE_NAMES = """
import torch
base = torch.optim.SGD([torch.zeros(1)])  # torch's own lazy imports need these names
gone = [(torch, "_disable_dynamo"), (torch, "_foreach_copy_"), (torch.utils._pytree, "tree_map")]
gone += [(torch.autograd, name) for name in ("_profiler_enabled", "_enable_record_function")]
for owner, name in gone:
    delattr(owner, name)
import torch_adc
nodes = torch_adc.replicate(torch.nn.BatchNorm1d(2), 2)
optimizer = torch_adc.DecentralizedOptimizer(nodes, torch.optim.SGD(nodes.parameters(), lr=0.1))
nodes(torch.ones(2, 4, 2)).sum().backward()
optimizer.step()
print("step", optimizer.stats().step, "mean", round(nodes[1].running_mean[0].item(), 3))
try:
    optimizer.load_state_dict(optimizer.state_dict())
except RuntimeError as error:
    print(error)
"""


def test_it_imports_and_trains_when_torch_has_dropped_a_private_name():
    output = python("-c", WITHOUT_PRIVATE_NAMES, cwd=ROOT)
    assert "step 1 mean 0.1" in output and "needs torch.utils._pytree.tree_map" in output

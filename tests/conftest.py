import gc
import inspect
import logging
import os

import pytest
import torch
from hypothesis import settings

from tests.support import processes

os.environ.update(GLOO_SOCKET_IFNAME="lo0" if os.uname().sysname == "Darwin" else "lo")
os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", MPLBACKEND="Agg")
torch.set_num_threads(1)

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that call `launch` or `python` directly. Indirect callers mark themselves."""
    for item in items:
        if {"launch", "python"} & set(inspect.unwrap(item.function).__code__.co_names):
            item.add_marker(pytest.mark.processes)


def pytest_collection_finish(session):
    """Preload what the selected tests' ranks import, and exempt imports from garbage collection."""
    launching = [item for item in session.items if item.get_closest_marker("processes")]
    marks = [mark for item in launching for mark in item.iter_markers("preload")]
    libraries = [name for mark in marks for name in mark.args]
    processes.preload(libraries + [item.module.__name__ for item in launching])
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def processes_only_if_marked(request, monkeypatch):
    monkeypatch.setattr(processes, "allowed", bool(request.node.get_closest_marker("processes")))


@pytest.fixture(autouse=True)
def events_hidden_again():
    """Building a `Swarm` lowers the logger's level for the whole process."""
    yield
    logging.getLogger("torch_adc").setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)

import contextlib
import threading
from datetime import timedelta

import pytest

from tests.support.swarms import KEY, Learner, until
from torch_adc import Swarm


@pytest.fixture
def member():
    """Yield a function that makes members, and check that closing them leaves no thread."""
    made = []
    with contextlib.ExitStack() as stack:

        def make(listen="127.0.0.1:0", peers=(), seed=0, model=None, seconds=5, **options):
            options = {"key": KEY, "timeout": timedelta(seconds=seconds)} | options
            swarm = stack.enter_context(Swarm(listen, peers, **options))
            made.append(Learner(swarm, seed, model=model))
            return made[-1]

        yield make
    until(lambda: not any(each.name.startswith("torch_adc") for each in threading.enumerate()))

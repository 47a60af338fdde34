"""A module that runs itself on test hosts, and brings back one result."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any, NoReturn

import torch.distributed as dist

from . import hosts


def send(names: list[str], module: str, *arguments: str, seconds: float) -> Any:
    """Run `python -m module arguments` on each host, and return the first one's `answer`."""
    with tempfile.TemporaryDirectory() as folder:
        outcome = Path(folder, "outcome")
        hosts.run(names, [sys.executable, "-m", module, *arguments, str(outcome)], seconds)
        return json.loads(outcome.read_text())


def answer(result: Any) -> NoReturn:
    """On every host, as its last act."""
    if dist.get_rank() == 0:
        Path(sys.argv[-1]).write_text(json.dumps(result))
    dist.barrier()
    os._exit(0)  # the peers leave threads behind that can hang a normal exit

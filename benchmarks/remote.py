"""Run a Python module on every test host, and collect rank 0's result."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any, NoReturn

import torch.distributed as dist

from . import hosts


def run_module(names: list[str], module: str, *arguments: str, seconds: float) -> Any:
    """Run `python -m module arguments` on each host, and return rank 0's result.

    The module must end by calling `exit_with_result`.
    """
    with tempfile.TemporaryDirectory() as folder:
        result_file = Path(folder, "outcome")
        hosts.run(names, [sys.executable, "-m", module, *arguments, str(result_file)], seconds)
        return json.loads(result_file.read_text())


def exit_with_result(result: Any) -> NoReturn:
    """Hand rank 0's result to `run_module`, and exit. Every host must call this."""
    if dist.get_rank() == 0:
        Path(sys.argv[-1]).write_text(json.dumps(result))
    dist.barrier()
    os._exit(0)  # Other packages leave threads behind that can hang a normal exit.

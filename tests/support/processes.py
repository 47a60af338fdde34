"""Starts real processes on loopback, each with a time limit."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

ROOT = Path(__file__).parents[2]
allowed = True  # is false during tests that lack the `processes` marker
_context = multiprocessing.get_context("forkserver")


def preload(modules):
    """Have the fork server import these modules once, in place of each rank that it starts."""
    _context.set_forkserver_preload([*sorted(set(modules)), "tests.support.warm"])


def _main(function, rank, size, folder, arguments):
    try:
        torch.set_num_threads(1)  # renews torch's pool after the fork, before threads race to
        limit = timedelta(seconds=90)
        dist.init_process_group("gloo", f"file://{folder}/store", limit, size, rank)
        outcome = True, function(rank, *arguments)
    except BaseException:
        outcome = False, traceback.format_exc()
    Path(folder, f"{rank}").write_bytes(pickle.dumps(outcome))


def launch(function, size, *arguments, casualties=(), timeout=120):
    """Call `function(rank, *arguments)` in `size` processes, and return the results in rank order.

    The ranks in `casualties` are expected to die or freeze, and have no result.
    """
    assert allowed, "mark this test with pytest.mark.processes"
    with tempfile.TemporaryDirectory() as folder:
        ranks = [
            _context.Process(target=_main, args=(function, rank, size, folder, arguments))
            for rank in range(size)
        ]
        survivors = [rank for rank in range(size) if rank not in casualties]
        try:
            for process in ranks:
                process.start()
            deadline = time.monotonic() + timeout
            for rank in survivors:
                ranks[rank].join(max(0, deadline - time.monotonic()))
            outcomes = [pickle.loads(p.read_bytes()) for p in sorted(Path(folder).glob("[0-9]*"))]
            failures = [value for succeeded, value in outcomes if not succeeded]
            assert not failures, "\n".join(failures)
            assert [ranks[rank].exitcode for rank in survivors] == [0] * len(survivors)
            return [pickle.loads(Path(folder, f"{rank}").read_bytes())[1] for rank in survivors]
        finally:
            for process in ranks:
                if process.pid:
                    process.kill()
                    process.join()


def torchrun(size, *arguments):
    return [
        *("-m", "torch.distributed.run", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"),
        *("--local-addr=127.0.0.1", f"--nproc-per-node={size}", *arguments),
    ]


def python(*arguments, cwd, env=None, while_running=None, status=0, timeout=200):
    """Run a new Python interpreter as a user would, and return its output."""
    assert allowed, "mark this test with pytest.mark.processes"
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | (env or {}),
            stdout=log,
            stderr=subprocess.STDOUT,
        )
        try:
            if while_running:
                while_running(process)
            process.wait(timeout)
        finally:
            process.send_signal(signal.SIGTERM)  # lets torchrun stop its workers
            process.wait(40)
        log.seek(0)
        output = log.read()
    assert process.returncode == status, output
    return output

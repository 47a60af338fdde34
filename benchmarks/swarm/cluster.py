"""Runs the members of a swarm as processes on test hosts, and injects faults into them."""

import contextlib
import json
import os
import secrets
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

from .. import hosts
from .member import MemberConfig

_TIMEOUT_SECONDS = 1200


class Cluster:
    """The members' processes, and the faults that a scenario can inject into them.

    `config` holds the defaults for every member, and its `log` names the folder for their logs.
    """

    def __init__(
        self, names: list[str], config: MemberConfig, cleanup: contextlib.ExitStack
    ) -> None:
        self._names, self._config, self._cleanup = names, config, cleanup
        self._key, self._deadline = secrets.token_urlsafe(), time.monotonic() + _TIMEOUT_SECONDS
        self._logs: dict[subprocess.Popen, Path] = {}
        self._killed: list[subprocess.Popen] = []

    def prepare(self, *members: dict[str, Any]) -> list[subprocess.Popen]:
        """Launch a process for each dict of config overrides, and wait until all have loaded.

        Each then waits to be released, so that a member that joins later costs no CPU time to load.
        """
        processes = []
        for changes in members:
            log = Path(self._config.log, f"{len(self._logs)}.log")
            config = self._config._replace(log=str(log), **changes)
            command = sys.executable, "-m", f"{__package__}.member", json.dumps(config)
            process = subprocess.Popen(
                ["ip", "netns", "exec", self._names[config.node], *command],
                stdin=subprocess.PIPE,
                env=os.environ | {"KEY": self._key, "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"},
            )
            self._cleanup.enter_context(process)
            self._cleanup.callback(process.kill)
            self._logs[process] = log
            processes.append(process)
        self._wait_until(lambda: all(log.exists() for log in self._logs.values()))
        return processes

    def start(self, processes: list[subprocess.Popen]) -> None:
        """Let the members join one after another, and then let them all start training."""
        for process in processes:
            self._release(process)
            self._wait_until(self._logs[process].read_text)
        for process in processes:
            self._release(process)

    def join(self, process: subprocess.Popen) -> None:
        """Let a prepared member join the running swarm and start training."""
        self._release(process)
        self._release(process)

    def kill(self, process: subprocess.Popen) -> None:
        self._killed.append(process)
        process.kill()
        process.wait()  # Its port is then free.

    def block(self, node: int, rule: str | None) -> None:
        """Make a host drop incoming packets that match an nftables rule. None removes the rule."""
        chain = f"chain in {{ type filter hook input priority 0; {rule} drop; }}"
        script = f"table ip benchmark {{ {chain}; }}" if rule else "delete table ip benchmark"
        subprocess.run(["ip", "netns", "exec", self._names[node], "nft", script], check=True)

    def split(self, half: Container[int], start: float, stop: float) -> None:
        """Cut the network between two fractions of the run."""
        nodes = range(self._config.nodes)
        self.wait_for_progress(start)
        for node in nodes:
            others = [hosts.address(each) for each in nodes if (each in half) != (node in half)]
            self.block(node, f"ip saddr {{ {', '.join(others)} }}")
        self.wait_for_progress(stop)
        for node in nodes:
            self.block(node, None)

    def linked(self, node: int, other: int) -> bool:
        listing = f"ss -Htn state established dst {hosts.address(other)}".split()
        return bool(subprocess.check_output(["ip", "netns", "exec", self._names[node], *listing]))

    def wait_for_progress(self, fraction: float) -> None:
        """Wait until the given fraction of the run's steps has been taken."""
        self._wait_until(
            lambda: self._steps() >= fraction * self._config.nodes * self._config.steps
        )

    def outcome(self) -> dict[str, Any]:
        alive = [process for process in self._logs if process not in self._killed]
        self._wait_until(lambda: all(process.poll() is not None for process in alive))
        results = [json.loads(self._logs[each].read_text()) for each in alive]
        return {
            "steps": self._steps(),
            "swarm step": max(result["swarm step"] for result in results),
            "loss": max(result["loss"] for result in results),
            "models": len({result["digest"] for result in results}),
            "members": min(result["members"] for result in results),
            # The last member is the one that a scenario slows or freezes.
            "ms": round(statistics.fmean(result["ms"] for result in results[:-1]), 1),
            "longest ms": max(result["longest ms"] for result in results[:-1]),
            "bytes": round(statistics.fmean(result["bytes"] for result in results)),
            "most bytes": max(result["bytes per swarm step"] for result in results),
            "all bytes": max(result["all bytes"] for result in results),
            "outvoted": max(result["outvoted"] for result in results),
            "startup bytes": sum(result["startup bytes"] for result in results),
        }

    def _steps(self) -> int:
        return os.path.getsize(self._config.counter_file)

    def _release(self, process: subprocess.Popen) -> None:
        """Send the line of input that a member waits for before it joins, and before it trains."""
        os.write(process.stdin.fileno(), b"\n")

    def _wait_until(self, condition: Callable[[], Any]) -> None:
        while not condition():
            if any(each.poll() and each not in self._killed for each in self._logs):
                raise SystemExit("a member failed")
            if time.monotonic() > self._deadline:
                raise SystemExit(f"the run took over {_TIMEOUT_SECONDS} seconds")
            time.sleep(0.2)

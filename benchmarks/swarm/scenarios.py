"""The faults that a swarm of four meets on test hosts. Every scenario has the same total steps."""

import contextlib
import json
import os
import secrets
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .. import hosts
from .member import MemberConfig

NODES, STEPS = 4, 1500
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

    def block(self, node: int, rule: str | None) -> None:
        """Make a host drop incoming packets that match an nftables rule. None removes the rule."""
        chain = f"chain in {{ type filter hook input priority 0; {rule} drop; }}"
        script = f"table ip benchmark {{ {chain}; }}" if rule else "delete table ip benchmark"
        subprocess.run(["ip", "netns", "exec", self._names[node], "nft", script], check=True)

    def linked(self, node: int, other: int) -> bool:
        listing = f"ss -Htn state established dst {hosts.address(other)}".split()
        return bool(subprocess.check_output(["ip", "netns", "exec", self._names[node], *listing]))

    def wait_for_progress(self, fraction: float) -> None:
        """Wait until the given fraction of the run's steps has been taken."""
        self._wait_until(lambda: self._steps() >= fraction * NODES * self._config.steps)

    def outcome(self) -> dict[str, Any]:
        alive = [process for process in self._logs if process not in self._killed]
        self._wait_until(lambda: all(process.poll() is not None for process in alive))
        results = [json.loads(self._logs[each].read_text()) for each in alive]
        return {
            "steps": self._steps(),
            "swarm step": max(result["swarm step"] for result in results),
            "loss": max(result["loss"] for result in results),
            "models": len({result["loss"] for result in results}),
            "members": min(result["members"] for result in results),
            # The last member is the one that a scenario slows or freezes.
            "ms": round(statistics.fmean(result["ms"] for result in results[:-1]), 1),
            "longest ms": max(result["longest ms"] for result in results[:-1]),
            "bytes": round(statistics.fmean(result["bytes"] for result in results)),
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


def _members(**last: Any) -> list[dict[str, Any]]:
    """Return the overrides for four members that join through node 0. The last also gets `last`."""
    members = [{"node": node, "peers": [0] * bool(node)} for node in range(NODES)]
    return [*members[:-1], members[-1] | last]


def _no_faults(cluster: Cluster) -> None:
    cluster.start(cluster.prepare(*_members()))


def _slow(cluster: Cluster) -> None:
    cluster.start(cluster.prepare(*_members(slowdown=4)))


def _frozen(cluster: Cluster) -> None:
    cluster.start(members := cluster.prepare(*_members()))
    for fraction, number in (0.3, signal.SIGSTOP), (0.5, signal.SIGCONT):
        cluster.wait_for_progress(fraction)
        members[-1].send_signal(number)


def _restarted(cluster: Cluster) -> None:
    replacements = [{"node": node, "peers": list(range(NODES))} for node in range(NODES)]
    members = cluster.prepare(*_members(), *replacements)
    cluster.start(members[:NODES])
    for node in range(NODES):
        cluster.wait_for_progress(0.15 + 0.2 * node)
        cluster.kill(members[node])
        cluster.wait_for_progress(0.18 + 0.2 * node)
        cluster.join(members[NODES + node])


def _late_join(cluster: Cluster) -> None:
    members = cluster.prepare(*_members())
    cluster.start(members[:2])
    # Two members take the first third of all steps, which is half of the run's duration.
    cluster.wait_for_progress(1 / 3)
    for member in members[2:]:
        cluster.join(member)


def _firewalled(cluster: Cluster) -> None:
    for node in 2, 3:
        cluster.block(node, "tcp flags & (syn | ack) == syn")
    _no_faults(cluster)


def _partitioned(linked: bool, cluster: Cluster) -> None:
    """Partition the network into two halves for a fifth of the run.

    The order of the ring is random, so `linked` says whether the members of a half are neighbours.
    """
    _no_faults(cluster)
    cluster.wait_for_progress(0.4)
    half = 0, next(node for node in range(1, NODES) if cluster.linked(0, node) == linked)
    for node in range(NODES):
        others = [hosts.address(each) for each in range(NODES) if (each in half) != (node in half)]
        cluster.block(node, f"ip saddr {{ {', '.join(others)} }}")
    cluster.wait_for_progress(0.6)
    for node in range(NODES):
        cluster.block(node, None)


class Scenario(NamedTuple):
    """A script of faults, and its network. `round_trip` is in milliseconds, `loss` in percent."""

    script: Callable[[Cluster], None]
    rate: str = "20mbit"
    round_trip: int = 100
    loss: float = 0


SCENARIOS = {
    "No rate limit or latency": Scenario(_no_faults, rate="unlimited", round_trip=0),
    "No faults": Scenario(_no_faults),
    "One member is 4 times slower": Scenario(_slow),
    "One member is frozen for 20% of the run": Scenario(_frozen),
    "Each member is killed and restarted": Scenario(_restarted),
    "Two members join halfway": Scenario(_late_join),
    "Two members accept no connections": Scenario(_firewalled),
    "A partition cuts two links for 20% of the run": Scenario(partial(_partitioned, True)),
    "A partition cuts all four links for 20% of the run": Scenario(partial(_partitioned, False)),
    "2% of packets are lost": Scenario(_no_faults, loss=2),
}


def run(scenario: Scenario, *, lr: float, width: int, seed: int, tuning: bool) -> dict[str, Any]:
    with contextlib.ExitStack() as cleanup:
        names = cleanup.enter_context(
            hosts.hosts(NODES, scenario.rate, scenario.round_trip, scenario.loss)
        )
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        (counter_file := Path(folder, "steps")).touch()
        config = MemberConfig(0, [], STEPS, lr, width, seed, tuning, 1, str(counter_file), folder)
        cluster = Cluster(names, config, cleanup)
        scenario.script(cluster)
        return cluster.outcome()

"""What befalls a swarm of four on test hosts. All cases have the same total of steps."""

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
from .member import Orders

NODES, STEPS = 4, 1500
_LIMIT = 1200  # seconds for a run


class Stage:
    """The members' processes, and what a case can do to them. `orders` are for node 0."""

    def __init__(self, names: list[str], orders: Orders, cleanup: contextlib.ExitStack) -> None:
        self._names, self._orders, self._cleanup = names, orders, cleanup
        self._key, self._deadline = secrets.token_urlsafe(), time.monotonic() + _LIMIT
        self._logs: dict[subprocess.Popen, Path] = {}
        self._killed: list[subprocess.Popen] = []

    def prepare(self, *members: dict[str, Any]) -> list[subprocess.Popen]:
        """Processes that have loaded all they need, so that starting one later costs no CPU."""
        made = []
        for changes in members:
            log = Path(self._orders.log, f"{len(self._logs)}.log")
            orders = self._orders._replace(log=str(log), **changes)
            command = sys.executable, "-m", f"{__package__}.member", json.dumps(orders)
            process = subprocess.Popen(
                ["ip", "netns", "exec", self._names[orders.node], *command],
                stdin=subprocess.PIPE,
                env=os.environ | {"KEY": self._key, "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"},
            )
            self._cleanup.enter_context(process)
            self._cleanup.callback(process.kill)
            self._logs[process] = log
            made.append(process)
        self._until(lambda: all(log.exists() for log in self._logs.values()))
        return made

    def begin(self, processes: list[subprocess.Popen]) -> None:
        """They join in turn, and then all start to train."""
        for process in processes:
            self._tell(process)
            self._until(self._logs[process].read_text)
        for process in processes:
            self._tell(process)

    def join(self, process: subprocess.Popen) -> None:
        self._tell(process)
        self._tell(process)

    def kill(self, process: subprocess.Popen) -> None:
        self._killed.append(process)
        process.kill()

    def block(self, node: int, rule: str | None) -> None:
        """Have a host drop what matches an nftables rule, or with None nothing any more."""
        chain = f"chain in {{ type filter hook input priority 0; {rule} drop; }}"
        script = f"table ip benchmark {{ {chain}; }}" if rule else "delete table ip benchmark"
        subprocess.run(["ip", "netns", "exec", self._names[node], "nft", script], check=True)

    def linked(self, node: int, other: int) -> bool:
        listing = f"ss -Htn state established dst {hosts.address(other)}".split()
        return bool(subprocess.check_output(["ip", "netns", "exec", self._names[node], *listing]))

    def at(self, share: float) -> None:
        """Wait until so much of the run is over."""
        self._until(lambda: self._steps() >= share * NODES * self._orders.steps)

    def outcome(self) -> dict[str, Any]:
        alive = [process for process in self._logs if process not in self._killed]
        self._until(lambda: all(process.poll() is not None for process in alive))
        ends = [json.loads(self._logs[each].read_text()) for each in alive]
        return {
            "steps": self._steps(),
            "clock": max(end["clock"] for end in ends),
            "loss": max(end["loss"] for end in ends),
            "models": len({end["loss"] for end in ends}),
            "members": min(end["members"] for end in ends),
            # The last member is the one that a case slows or freezes.
            "ms": round(statistics.fmean(end["ms"] for end in ends[:-1]), 1),
            "longest ms": max(end["longest ms"] for end in ends[:-1]),
            "bytes": round(statistics.fmean(end["bytes"] for end in ends)),
            "startup bytes": sum(end["startup bytes"] for end in ends),
        }

    def _steps(self) -> int:
        return os.path.getsize(self._orders.tally)

    def _tell(self, process: subprocess.Popen) -> None:
        os.write(process.stdin.fileno(), b"\n")

    def _until(self, condition: Callable[[], Any]) -> None:
        while not condition():
            if any(each.poll() and each not in self._killed for each in self._logs):
                raise SystemExit("a member failed")
            if time.monotonic() > self._deadline:
                raise SystemExit(f"the run took over {_LIMIT} seconds")
            time.sleep(0.2)


def _four(**last: Any) -> list[dict[str, Any]]:
    members = [{"node": node, "peers": [0] * bool(node)} for node in range(NODES)]
    return [*members[:-1], members[-1] | last]


def _undisturbed(stage: Stage) -> None:
    stage.begin(stage.prepare(*_four()))


def _slow(stage: Stage) -> None:
    stage.begin(stage.prepare(*_four(slowdown=4)))


def _frozen(stage: Stage) -> None:
    stage.begin(members := stage.prepare(*_four()))
    for share, number in (0.3, signal.SIGSTOP), (0.5, signal.SIGCONT):
        stage.at(share)
        members[-1].send_signal(number)


def _restarted(stage: Stage) -> None:
    again = [{"node": node, "peers": list(range(NODES))} for node in range(NODES)]
    members = stage.prepare(*_four(), *again)
    stage.begin(members[:NODES])
    for node in range(NODES):
        stage.at(0.15 + 0.2 * node)
        stage.kill(members[node])
        stage.at(0.18 + 0.2 * node)
        stage.join(members[NODES + node])


def _late(stage: Stage) -> None:
    members = stage.prepare(*_four())
    stage.begin(members[:2])
    stage.at(1 / 3)  # of the tokens, which is half of the clock
    for member in members[2:]:
        stage.join(member)


def _walled(stage: Stage) -> None:
    for node in 2, 3:
        stage.block(node, "tcp flags & (syn | ack) == syn")
    _undisturbed(stage)


def _split(linked: bool, stage: Stage) -> None:
    """The ring's order is random, so the halves are chosen by whether they have a link inside."""
    _undisturbed(stage)
    stage.at(0.4)
    half = 0, next(node for node in range(1, NODES) if stage.linked(0, node) == linked)
    for node in range(NODES):
        others = [hosts.address(each) for each in range(NODES) if (each in half) != (node in half)]
        stage.block(node, f"ip saddr {{ {', '.join(others)} }}")
    stage.at(0.6)
    for node in range(NODES):
        stage.block(node, None)


class Case(NamedTuple):
    """`round_trip` is in milliseconds, and `loss` in percent."""

    play: Callable[[Stage], None]
    rate: str = "20mbit"
    round_trip: int = 100
    loss: float = 0


CASES = {
    "No rate limit or latency": Case(_undisturbed, rate="unlimited", round_trip=0),
    "No faults": Case(_undisturbed),
    "One member is 4 times slower": Case(_slow),
    "One member is frozen for 20% of the run": Case(_frozen),
    "Each member is killed and restarted": Case(_restarted),
    "Two members join halfway": Case(_late),
    "Two members accept no connections": Case(_walled),
    "A partition cuts two links for 20% of the run": Case(partial(_split, True)),
    "A partition cuts all four links for 20% of the run": Case(partial(_split, False)),
    "2% of packets are lost": Case(_undisturbed, loss=2),
}


def run(case: Case, *, lr: float, width: int, seed: int, tuning: bool) -> dict[str, Any]:
    with contextlib.ExitStack() as cleanup:
        names = cleanup.enter_context(hosts.hosts(NODES, case.rate, case.round_trip, case.loss))
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        (tally := Path(folder, "tally")).touch()
        orders = Orders(0, [], STEPS, lr, width, seed, tuning, 1, str(tally), folder)
        stage = Stage(names, orders, cleanup)
        case.play(stage)
        return stage.outcome()

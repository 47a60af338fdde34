"""Create test hosts with rate-limited uplinks, as network namespaces on a private bridge.

This runs a command once on each of four hosts, as one `torch.distributed` job:

    python -m benchmarks.hosts 4 20mbit python examples/mnist.py

It needs Linux, root and iproute2. Latency and packet loss also need Debian's vde-switch and
vde-wirefilter, because not every kernel has netem.
"""

import argparse
import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

DEVICE = "eth0"


def _ip(command: str, tool: str = "ip") -> None:
    subprocess.run([tool, *command.split()], check=True)


def _remove_namespace(name: str) -> None:
    """Delete a namespace, and kill any process that is still running in it."""
    for pid in subprocess.check_output(["ip", "netns", "pids", name]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    _ip(f"netns delete {name}")


def address(rank: int) -> str:
    return f"10.77.0.{rank + 1}"


def _connect_directly(switch: str, names: list[str]) -> None:
    _ip(f"-n {switch} link add bridge0 up type bridge")
    for rank, name in enumerate(names):
        _ip(f"-n {name} link add {DEVICE} type veth peer name to{rank} netns {switch}")
        _ip(f"-n {switch} link set to{rank} up master bridge0")


def _connect_through_relays(
    switch: str, names: list[str], impairments: list[str], cleanup: contextlib.ExitStack
) -> None:
    """Connect each host's tap device to a user-space switch, through a relay that adds delay."""
    if not shutil.which("wirefilter") or not shutil.which("vde_switch"):
        raise SystemExit("latency and loss need vde-switch and vde-wirefilter: install them")
    socket_dir = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "switch")

    def start(name: str, ready: Callable[[], bool], *command: str) -> None:
        relay = subprocess.Popen(
            ["ip", "netns", "exec", name, "nice", "-n", "-10", *command],  # Load must not delay it.
            stdin=subprocess.PIPE,  # A relay exits when its input closes.
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        cleanup.enter_context(relay)
        cleanup.callback(relay.kill)
        deadline = time.monotonic() + 10
        while not ready():
            if relay.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"`{' '.join(command)}` did not start: run it to see why")
            time.sleep(0.02)

    start(switch, (socket_dir / "ctl").exists, "vde_switch", "--sock", str(socket_dir))
    for name in names:
        show = ["ip", "-n", name, "link", "show", DEVICE]
        start(
            name,
            lambda show=show: not subprocess.run(show, capture_output=True).returncode,
            *("wirefilter", "-v", f"{socket_dir}:tap://{DEVICE}"),
            *impairments,
        )


@contextlib.contextmanager
def hosts(
    count: int, rate: str, round_trip: int = 0, loss: float = 0, downlink: int = 0
) -> Iterator[list[str]]:
    """Create `count` hosts, and yield the names of their namespaces.

    Args:
        rate: Each host's uplink rate as tc writes it, such as "20mbit", or "unlimited".
        round_trip: The round-trip time in milliseconds.
        loss: The percentage of packets that are dropped.
        downlink: The bytes a second that a host can receive, or 0 for no limit.
    """
    if os.geteuid() != 0 or not shutil.which("tc"):
        raise SystemExit("test hosts need root and iproute2: install it, and run this with sudo")
    switch = f"adc{os.getpid()}"
    names = [f"{switch}-{rank}" for rank in range(count)]
    with contextlib.ExitStack() as cleanup:
        for name in switch, *names:
            _ip(f"netns add {name}")
            cleanup.callback(_remove_namespace, name)
        if round_trip or loss or downlink:
            impairments = ["-d", f"RL{round_trip / 2:g}", "-l", f"RL{loss:g}"]
            impairments += ["-b", f"LR{downlink}"] if downlink else []
            _connect_through_relays(switch, names, impairments, cleanup)
        else:
            _connect_directly(switch, names)
        for rank, name in enumerate(names):
            _ip(f"-n {name} address add {address(rank)}/24 dev {DEVICE}")
            for device in DEVICE, "lo":
                _ip(f"-n {name} link set {device} up")
            if rate != "unlimited":
                _ip(
                    f"-n {name} qdisc add dev {DEVICE} root tbf rate {rate} burst 8kb latency 2s",
                    "tc",
                )
        yield names


def run(
    names: list[str], command: Sequence[str], seconds: float, wait_for: Sequence[int] | None = None
) -> None:
    """Run `command` on every host. Once the ranks in `wait_for` are done, any others are killed."""
    shared = os.environ | {
        "WORLD_SIZE": str(len(names)),
        "LOCAL_RANK": "0",
        "MASTER_ADDR": address(0),
        "MASTER_PORT": "29500",
        "GLOO_SOCKET_IFNAME": DEVICE,
        "OMP_NUM_THREADS": "1",
        "TORCH_CPP_LOG_LEVEL": "ERROR",
    }
    ranks = [
        subprocess.Popen(["ip", "netns", "exec", name, *command], env=shared | {"RANK": str(rank)})
        for rank, name in enumerate(names)
    ]
    deadline = time.monotonic() + seconds
    try:
        for rank in range(len(names)) if wait_for is None else wait_for:
            if status := ranks[rank].wait(deadline - time.monotonic()):
                raise SystemExit(f"rank {rank} exited with status {status}")
    finally:
        for process in ranks:
            process.kill()
            process.wait()


def bytes_sent() -> int:
    """Return the bytes that this test host has sent, including Ethernet, IP and TCP headers."""
    return int(Path(f"/sys/class/net/{DEVICE}/statistics/tx_bytes").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=600, help="time limit")
    parser.add_argument("--round-trip", type=int, default=0, help="in milliseconds")
    parser.add_argument("--loss", type=float, default=0, help="in percent")
    parser.add_argument("count", type=int)
    parser.add_argument("rate")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    with hosts(options.count, options.rate, options.round_trip, options.loss) as names:
        run(names, options.command, options.seconds)


if __name__ == "__main__":
    main()

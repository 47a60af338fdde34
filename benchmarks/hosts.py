"""Test hosts behind rate-limited uplinks: network namespaces on a private bridge.

    python -m benchmarks.hosts 4 20mbit python examples/mnist.py

runs a command once on each host, as one `torch.distributed` job. Needs Linux, root and iproute2.
"""

import argparse
import contextlib
import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

DEVICE = "eth0"


def _ip(command: str, tool: str = "ip") -> None:
    subprocess.run([tool, *command.split()], check=True)


def address(rank: int) -> str:
    return f"10.77.0.{rank + 1}"


@contextlib.contextmanager
def hosts(count: int, rate: str) -> Iterator[list[str]]:
    """The namespaces of `count` hosts. `rate` is as tc writes it, or "unlimited"."""
    if os.geteuid() != 0 or not shutil.which("tc"):
        raise SystemExit("test hosts need root and iproute2: install it, and run this with sudo")
    switch = f"adc{os.getpid()}"
    names = [f"{switch}-{rank}" for rank in range(count)]
    with contextlib.ExitStack() as cleanup:
        for name in switch, *names:
            _ip(f"netns add {name}")
            cleanup.callback(_ip, f"netns delete {name}")
        _ip(f"-n {switch} link add bridge0 up type bridge")
        for rank, name in enumerate(names):
            _ip(f"-n {name} link add {DEVICE} type veth peer name to{rank} netns {switch}")
            _ip(f"-n {switch} link set to{rank} up master bridge0")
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
    """On a test host: what its kernel has sent so far, with Ethernet, IP and TCP headers."""
    return int(Path(f"/sys/class/net/{DEVICE}/statistics/tx_bytes").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=600, help="time limit")
    parser.add_argument("count", type=int)
    parser.add_argument("rate")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    with hosts(options.count, options.rate) as names:
        run(names, options.command, options.seconds)


if __name__ == "__main__":
    main()

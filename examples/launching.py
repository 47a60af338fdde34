"""Helpers that let the examples run in one process, under torchrun, or in a swarm.

A swarm is a set of processes that find each other over TCP, and that may join or leave at any time.
"""

import argparse
import os

import torch.distributed as dist

import torch_adc

KEY_VARIABLE = "TORCH_ADC_KEY"


def positive_int(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is too small: pass 1 or more")
    return int(text)


def add_swarm_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        f"swarm options (set ${KEY_VARIABLE} to the swarm's shared secret)"
    ).add_argument
    add("--listen", metavar="HOST:PORT", help="the address to listen on, such as 0.0.0.0:7447")
    add("--peers", metavar="HOST:PORT", nargs="+", default=[], help="members of the swarm to join")
    add(
        "--advertise",
        metavar="HOST:PORT",
        help="this member's public address, if its port is forwarded",
    )
    add("--name", help="what the others call this member (default: the host's name)")


def make_swarm(options: argparse.Namespace) -> torch_adc.Swarm | None:
    """Return the swarm that the options describe, or None if they ask for none.

    The key is read from the environment, because other users of a machine can see a command line.
    """
    if not (options.listen or options.peers or options.advertise):
        return None
    if KEY_VARIABLE not in os.environ:
        raise SystemExit(
            f"error: set {KEY_VARIABLE} to the same key on all members. `torch-adc key` makes one"
        )
    peers = [address for each in options.peers for address in each.split(",")]
    return torch_adc.Swarm(
        options.listen,
        peers,
        key=os.environ[KEY_VARIABLE],
        advertise=options.advertise,
        name=options.name,
    )


def connect() -> None:
    """Initialize a gloo process group if torchrun started this process, and otherwise do nothing.

    Unlike a plain `init_process_group("gloo")`, this is safe under torchrun's `--max-restarts`.
    torchrun's store outlives its workers, so gloo would find the addresses of dead workers in it.
    Each attempt therefore gets its own key prefix.
    """
    if "RANK" not in os.environ:
        return
    store, rank, size = next(dist.rendezvous("env://"))
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        store = dist.PrefixStore(f"attempt-{os.environ['TORCHELASTIC_RESTART_COUNT']}", store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)

"""What the examples need in order to run alone, under torchrun or in a swarm."""

import argparse
import os

import torch.distributed as dist

import torch_adc

KEY = "TORCH_ADC_KEY"


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is too small: pass 1 or more")
    return int(text)


def add_swarm_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(f"a swarm, whose key is ${KEY}").add_argument
    add("--listen", metavar="HOST:PORT", help="where to take calls, as 0.0.0.0:7447")
    add("--peers", metavar="HOST:PORT", nargs="+", default=[], help="members to join through")
    add("--advertise", metavar="HOST:PORT", help="where others reach a forwarded port")


def swarm(options: argparse.Namespace) -> torch_adc.Swarm | None:
    """The key comes from the environment, since other users can read a command line."""
    if not (options.listen or options.peers or options.advertise):
        return None
    if KEY not in os.environ:
        raise SystemExit(
            f"error: set {KEY} to the same secret on all members. To make one, run\n"
            '  python -c "import secrets; print(secrets.token_urlsafe())"'
        )
    peers = [address for each in options.peers for address in each.split(",")]
    return torch_adc.Swarm(options.listen, peers, key=os.environ[KEY], advertise=options.advertise)


def connect() -> None:
    """`init_process_group("gloo")` if torchrun started us, made safe for its `--max-restarts`.

    torchrun's store outlives its workers, and gloo would dial the dead ones' addresses in it.
    """
    if "RANK" not in os.environ:
        return
    store, rank, size = next(dist.rendezvous("env://"))
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        store = dist.PrefixStore(f"attempt-{os.environ['TORCHELASTIC_RESTART_COUNT']}", store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)

"""Defines the subcommands. Their docstrings are their help."""

import contextlib
import json
import logging
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import click
from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from ..errors import PeerError
from ..monitor import swarm_status
from ..monitor.swarm_writer import SwarmWriter
from ..serving import exporting
from ..serving.running import Service
from ..serving.saves import SaveFolder
from ..transport.swarm.swarm import checked_name
from ..transport.swarm.visiting import visit
from ..wire.membership import Status
from . import table
from .arguments import Commands, address, secret

_WATCH_SECONDS, _UNWRAPPED = 2.0, 1000
_SECONDS = click.FloatRange(1, 86_400)


def _timeout(default: float, meaning: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--timeout", type=_SECONDS, default=default, metavar="SECONDS", help=meaning
    )


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="torch_adc")
def main() -> None:
    """Serve, watch and export the model that a swarm trains.

    The swarm's key is read from the environment variable TORCH_ADC_KEY.
    """


@main.command()
def key() -> None:
    """Print a new key for a swarm."""
    click.echo(secrets.token_hex(20))


@main.command()
@click.option("--listen", required=True, metavar="HOST:PORT", help="Such as 0.0.0.0:7447.")
@click.option("--peers", multiple=True, metavar="HOST:PORT ...", help="Members to join, if any.")
@click.argument("more_peers", nargs=-1, metavar="")
@click.option("--advertise", metavar="HOST:PORT", help="The public address of a forwarded port.")
@click.option("--name", help="What others call this server.  [default: the host's name]")
@click.option("--save", type=Path, metavar="DIR", help="Save the model there, and resume from it.")
@click.option("--save-every", type=_SECONDS, default=60, metavar="SECONDS", help="How often.")
@click.option("--tensorboard", type=Path, metavar="DIR", help="Write the swarm's curves there.")
@_timeout(15, "How long a member may be silent.")
def serve(
    listen: str,
    peers: tuple[str, ...],
    more_peers: tuple[str, ...],
    advertise: str | None,
    name: str | None,
    save: Path | None,
    save_every: float,
    tensorboard: Path | None,
    timeout: float,
) -> None:
    """Hold a swarm's model without training it.

    Members behind NAT meet here, and the model stays when they have left. The server learns its
    shape from the first member, and needs no model code. It runs until Ctrl-C or SIGTERM.
    """
    if more_peers and not peers:
        raise click.UsageError("an address needs --listen or --peers before it")
    seeds = [part for each in peers + more_peers for part in each.replace(",", " ").split()]
    with contextlib.ExitStack() as stack:
        Service(
            secret=secret(),
            name=checked_name(name),
            listen=address("--listen", listen),
            advertise=advertise and address("--advertise", advertise),
            peers=list(dict.fromkeys(address("--peers", each) for each in seeds)),
            timeout=timeout,
            observe=stack.enter_context(SwarmWriter(tensorboard)).write if tensorboard else None,
            folder=stack.enter_context(SaveFolder(save)) if save else None,
            save_seconds=save_every,
            stop=stack.enter_context(_as_a_daemon()),
        ).run()


@contextlib.contextmanager
def _as_a_daemon() -> Iterator[threading.Event]:
    """Log with the time, and yield an event that a signal to stop sets."""
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("torch_adc").setLevel(logging.INFO)
    stop = threading.Event()
    numbers = [n for n in signal.Signals if n.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    with contextlib.ExitStack() as stack:
        for number in numbers:
            if signal.getsignal(number) is not signal.SIG_IGN:  # nohup ignores SIGHUP.
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
        yield stop


@main.command()
@click.argument("member", metavar="HOST:PORT")
@click.option("--watch", is_flag=True, help="Keep it up to date until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, on one line for each update.")
@_timeout(5, "How long to wait for an answer.")
def status(member: str, watch: bool, as_json: bool, timeout: float) -> None:
    """Show who is in a swarm, and how their training goes.

    HOST:PORT is a server or any other member that listens. Asking does not make you a member.
    """
    console = Console()
    console.width = console.width if console.is_terminal else _UNWRAPPED
    statuses = _statuses(secret(), address("the command", member), timeout, watch)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(*[KeyboardInterrupt] * watch))
        live = None
        if watch and console.is_terminal and not as_json:
            live = stack.enter_context(Live(console=console, auto_refresh=False))
        for each in statuses:
            if as_json:
                members = [row._asdict() for row in swarm_status.members(each)]
                click.echo(json.dumps({"swarm_step": each.swarm_step, "members": members}))
            elif live:
                live.update(table.draw(each), refresh=True)
            else:
                console.print(table.draw(each))


def _statuses(key: bytes, member: str, timeout: float, watch: bool) -> Iterator[Status]:
    """Once it has had an answer, a watch outlasts a restart of the member or of the network."""
    has_answered = is_lost = False
    while True:
        try:
            with visit(key, member, timeout) as asked:
                yield asked.status()
                has_answered, is_lost = True, False
                while watch:
                    asked.wait(_WATCH_SECONDS)
                    yield asked.status()
                return
        except PeerError:
            if not has_answered:
                raise
            if not is_lost:
                click.echo(f"The connection to {member} is lost. Trying again.", err=True)
            is_lost = True
            time.sleep(_WATCH_SECONDS)


@main.command()
@click.argument("source", metavar="HOST:PORT|DIR")
@click.argument("out", type=click.Path(dir_okay=False, path_type=Path), metavar="OUT.safetensors")
@_timeout(15, "How long the member may be silent.")
def export(source: str, out: Path, timeout: float) -> None:
    """Write the current model as safetensors.

    It comes from a member that listens, or from the folder of `serve --save`. The tensors have the
    names of the model's state_dict().
    """
    if not out.parent.is_dir():
        raise ValueError(f"cannot write {out}: make the folder {out.parent} first")
    if out.suffix != ".safetensors" and out.exists():
        raise ValueError(f"{out} exists, and is no .safetensors file: name another")
    if Path(source).exists():
        model = exporting.from_save(Path(source))
    elif ":" in source:
        model = _download(address("the command", source), timeout)
    else:
        raise ValueError(f"{source} does not exist: name a server's --save folder, or a HOST:PORT")
    exporting.write(model, out)
    click.echo(f"Wrote {len(model.state_dict)} tensors of swarm step {model.swarm_step:,} to {out}")
    if model.left_out:
        click.echo(
            f"It leaves out {len(model.left_out)} frozen parameters, which did not change. Build "
            "the model as the members did, and call load_state_dict(..., strict=False)"
        )


def _download(member: str, timeout: float) -> exporting.Model:
    console, columns = Console(stderr=True), (BarColumn(), DownloadColumn(), TimeRemainingColumn())
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    with visit(secret(), member, timeout) as asked, bar:
        task = bar.add_task("", total=None)
        return exporting.from_member(asked, lambda n, of: bar.update(task, completed=n, total=of))

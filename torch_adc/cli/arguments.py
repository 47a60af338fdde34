"""Checks the command's arguments, and turns every expected error into one line."""

import os
from typing import Any

import click

from ..errors import MessageError, PeerError
from ..reporting import printable
from ..transport.shortage import is_shortage
from ..transport.swarm import addresses
from ..transport.swarm.swarm import checked_key

KEY_VARIABLE = "TORCH_ADC_KEY"


def secret() -> bytes:
    """Return the key. It is never an argument, which other users of a machine could see."""
    if not (key := os.environ.get(KEY_VARIABLE)):
        raise ValueError(
            f"{KEY_VARIABLE} is not set: set it to the swarm's key, or for a new swarm run "
            f"`export {KEY_VARIABLE}=$(torch-adc key)`"
        )
    try:
        return checked_key(key)
    except ValueError as error:
        raise ValueError(f"{KEY_VARIABLE} is invalid, as the {error}") from None


def address(name: str, text: str) -> str:
    return addresses.checked(name, text, to_dial=name != "--listen")


class Commands(click.Group):
    """Errors may quote text from the network, so they are made printable."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # click ends quietly on this one.
            raise
        except OSError as error:
            text = error.strerror if error.strerror and not error.filename else str(error)
            raise click.ClickException(printable(text)) from None
        except (ValueError, PeerError, MessageError) as error:
            raise click.ClickException(printable(str(error))) from None
        except (MemoryError, RuntimeError) as error:
            if not is_shortage(error):
                raise
            raise click.ClickException("out of memory: use a machine with more") from None

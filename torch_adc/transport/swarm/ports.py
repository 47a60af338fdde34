"""A port that an earlier `Swarm` of this very process still holds, as in a notebook."""

import gc
import inspect
import logging
import threading
import weakref
from collections.abc import Callable
from types import CodeType
from typing import NamedTuple

import zmq

from . import addresses
from .zeromq import ZeroMQMesh

logger = logging.getLogger("torch_adc")


class _Cell(NamedTuple):
    """Top-level code that is running: a script, a notebook's cell or a typed statement."""

    code: CodeType
    namespace: int


_built_by: weakref.WeakKeyDictionary[ZeroMQMesh, _Cell | None] = weakref.WeakKeyDictionary()


def opened(build: Callable[[], ZeroMQMesh], listen: str | None) -> ZeroMQMesh:
    """The mesh that `build` makes. An earlier one on its port is closed if it is out of use."""
    cell = _running_cell()
    try:
        mesh = build()
    except OSError as error:
        if not listen or error.errno != zmq.EADDRINUSE or not _holders(listen):
            raise
        gc.collect()  # an optimizer that nothing refers to closes its swarm
        for earlier in _holders(listen):
            if not _is_superseded(earlier, cell):
                raise OSError(
                    error.errno,
                    f"cannot listen on {listen}: an earlier Swarm of this process has that port. "
                    "Call close() on that Swarm or its optimizer first. Choose a free port if both "
                    "are to run",
                ) from None
            logger.warning("the earlier Swarm on %s is closed, and a new one has its port", listen)
            earlier.close(f"a later Swarm of this process took its place on {listen}")
        mesh = build()
    _built_by[mesh] = cell
    return mesh


def _holders(listen: str) -> list[ZeroMQMesh]:
    port = addresses.split(listen)[1]
    return [mesh for mesh in list(_built_by) if mesh.where.port == port and not mesh.closed]


def _is_superseded(earlier: ZeroMQMesh, cell: _Cell | None) -> bool:
    """Whether the cell that built it is being run again, while no other thread trains in it.

    A cell is compiled anew for each run, and a script only once. With the same names in it, the
    new run is about to overwrite those that hold the earlier swarm.
    """
    before, user = _built_by[earlier], earlier.used_by
    if user is not threading.current_thread() and user.is_alive():
        return False
    if not before or not cell or before.code is cell.code:
        return False
    return (before.namespace, before.code.co_names) == (cell.namespace, cell.code.co_names)


def _running_cell() -> _Cell | None:
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return _Cell(frame.f_code, id(frame.f_globals)) if frame else None

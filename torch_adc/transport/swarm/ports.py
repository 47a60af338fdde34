"""Takes over a port that an earlier `Swarm` of this process still holds, as in a notebook."""

import gc
import inspect
import logging
import threading
import weakref
from types import CodeType
from typing import Any

import zmq

from . import addresses
from .zeromq import ZeroMQMesh

logger = logging.getLogger("torch_adc")

# A cell is the top-level code of a script, a notebook or a prompt, with the ID of its globals.
_Cell = tuple[CodeType, int]
_built_by: weakref.WeakKeyDictionary[ZeroMQMesh, _Cell | None] = weakref.WeakKeyDictionary()


def open_mesh(secret: bytes, listen: str | None, *options: Any) -> ZeroMQMesh:
    """Build a `ZeroMQMesh`, and close an earlier one on its port if that is out of use."""
    cell = _running_cell()
    try:
        mesh = ZeroMQMesh(secret, listen, *options)
    except OSError as error:
        if not listen or error.errno != zmq.EADDRINUSE or not _holders(listen):
            raise
        gc.collect()  # An optimizer that nothing refers to closes its swarm.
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
        mesh = ZeroMQMesh(secret, listen, *options)
    _built_by[mesh] = cell
    return mesh


def _holders(listen: str) -> list[ZeroMQMesh]:
    port = addresses.split(listen)[1]
    return [mesh for mesh in list(_built_by) if mesh.port == port and not mesh.closed]


def _is_superseded(earlier: ZeroMQMesh, cell: _Cell | None) -> bool:
    """Return whether the cell that built a mesh is running again, and no other thread uses it.

    A notebook's cell is compiled anew for each run, and a script only once. If the new code has
    the same names, it is about to overwrite the variables that hold the earlier swarm.
    """
    before, user = _built_by[earlier], earlier.used_by
    if not before or not cell or (user is not threading.current_thread() and user.is_alive()):
        return False
    (old_code, old_globals), (code, its_globals) = before, cell
    return (
        code is not old_code and its_globals == old_globals and code.co_names == old_code.co_names
    )


def _running_cell() -> _Cell | None:
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return (frame.f_code, id(frame.f_globals)) if frame else None

"""Runs a server from start to stop: it waits for a model, holds it, and saves it."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..drivers.swarm.startup import how_it_differs
from ..transport.mesh import ConfigMismatch
from ..transport.swarm import addresses
from ..transport.swarm.endpoint import Endpoint
from ..transport.swarm.lobby import Lobby
from ..transport.swarm.zeromq import ZeroMQMesh
from ..wire.membership import Status
from .member import Server, servable
from .saves import Saved, SaveFolder

logger = logging.getLogger("torch_adc")

_POLL_SECONDS = 0.1


@dataclass(kw_only=True)
class Service:
    """The settings are checked, and mean what they do for a `Swarm`.

    Attributes:
        observe: is given the swarm's status several times a second.
        stop: ends `run`, which then saves.
    """

    secret: bytes
    name: str
    listen: str
    advertise: str | None
    peers: list[str]
    timeout: float
    folder: SaveFolder | None
    save_seconds: float
    observe: Callable[[Status], None] | None
    stop: threading.Event

    def run(self) -> None:
        """A server that is left with a part of a model starts again, from any save."""
        if not self.folder:
            logger.info("without --save, the model is lost when this server stops")
        while not self.stop.is_set():
            self._serve_one_model()

    def _serve_one_model(self) -> None:
        saved = self.folder.read() if self.folder else None
        if not (config := saved.config if saved else self._await_config()):
            return
        options = self.listen, self.advertise, self.peers, self.timeout, self.name
        with contextlib.closing(ZeroMQMesh(self.secret, *options)) as mesh:
            server = self._enter(mesh, config, saved)
            saver = _Saver(server, self.folder, self.save_seconds, is_saved=bool(saved))
            del saved
            try:
                self._hold(server, saver)
            except ConfigMismatch as error:
                raise ValueError(f"{how_it_differs(error)}, or --save in another folder") from None
            finally:
                saver.save()

    def _note_port(self, port: int | None, state: str) -> None:
        self.listen = addresses.joined(addresses.split(self.listen)[0], port or 0)
        logger.info("listening on %s, %s", self.listen, state)

    def _await_config(self) -> dict[str, Any] | None:
        with Endpoint(self.secret, self.listen, self.timeout) as endpoint:
            self._note_port(endpoint.port, "and waiting for a member to bring a model")
            lobby = Lobby(endpoint, self.name, self.peers, self.timeout, servable)
            while not self.stop.is_set():
                if config := lobby.poll(_POLL_SECONDS):
                    return config
        return None

    def _enter(self, mesh: ZeroMQMesh, config: dict[str, Any], saved: Saved | None) -> Server:
        server = Server(mesh, config)
        if saved:
            server.resume(saved)
        server.enter()
        resumed = f", resumed at swarm step {mesh.clock.now:,}" if saved else ""
        self._note_port(mesh.port, f"for {server.description.size:,} trained values{resumed}")
        return server

    def _hold(self, server: Server, saver: "_Saver") -> None:
        mesh, had_model = server.mesh, server.has_model
        while not self.stop.is_set():
            time.sleep(_POLL_SECONDS)
            mesh.founded()  # This raises if the network has failed.
            if server.is_deserted:
                logger.warning("no member is left to bring the model, so this server starts again")
                return
            if server.has_model and not had_model:
                logger.info("this server has the model, at swarm step %d", mesh.clock.now)
            had_model, status = server.has_model, mesh.status()
            saver.save_if_due(is_in_use=not all(each.serves for each in status.members))
            if self.observe:
                self.observe(status)


class _Saver:
    """Saves a model that has changed: at once if it is new or nobody trains, else at intervals."""

    def __init__(
        self, server: Server, folder: SaveFolder | None, seconds: float, is_saved: bool
    ) -> None:
        self._server, self._folder, self._seconds = server, folder, seconds
        self._saved = server.changes if is_saved else None
        self._tried_at = time.monotonic() if is_saved else None

    def save_if_due(self, is_in_use: bool) -> None:
        problems = self._server.mesh.progress.problems
        may_wait = is_in_use or problems.get("cannot save")
        if may_wait and self._tried_at and time.monotonic() - self._tried_at < self._seconds:
            return
        try:
            self.save()
            problems["cannot save"] = False
        except OSError as error:
            logger.warning("%s", error.strerror)
            problems["cannot save"] = True

    def save(self) -> None:
        server = self._server
        if not self._folder:
            return
        with server.lock, server.replica():
            if not server.has_model or (changes := server.changes) == self._saved:
                return
            self._tried_at = time.monotonic()
            self._folder.begin(saved := server.saved())
        if replaced := self._folder.finish(saved.version.run_id):
            logger.warning("another run has taken over, and the earlier one is in %s", replaced)
        self._saved = changes
        logger.info("saved swarm step %d in %s", saved.version.model_step, self._folder.path.parent)

"""Keeps members from training on the same batches, as they would with one script and one seed.

A member that has joined reseeds the global generators after its first step. By then the script has
made what all members must make alike, such as a split of the data. Reseeding cannot reorder an
epoch that has begun, or a loader that does not shuffle, so members also compare their next batches.
"""

import contextlib
import random
import warnings
import weakref
from typing import Any

import numpy as np
import torch
from torch import nn

from ...internals import tree_map
from ...wire import records
from ...wire.peer_messages import BatchDigest
from .member import MemberState, Session

_COMPARED = 8  # So many batches do not agree by chance.

# A hook finds its list here, so that a model with such a hook can still be copied and pickled.
_inputs: weakref.WeakKeyDictionary[nn.Module, list[str]] = weakref.WeakKeyDictionary()


def _note_inputs(module: nn.Module, arguments: Any, options: Any) -> None:
    """Keep a digest of the first tensors that the model is trained on in this step."""
    if torch.compiler.is_compiling() or not torch.is_grad_enabled() or _inputs.get(module) != []:
        return
    leaves: list[Any] = []
    with contextlib.suppress(RuntimeError, TypeError):  # Tensors under vmap cannot be read.
        tree_map(leaves.append, (arguments, options))
        if tensors := [each for each in leaves if isinstance(each, torch.Tensor)]:
            _inputs[module].append(records.digest(tensors))


class BatchCheck:
    """Spreads a digest of each member's first batches. Callers hold the member's lock."""

    def __init__(self, state: MemberState[Any]) -> None:
        self._state, self._me = state, int(state.mesh.id, 16)
        self._digests: dict[int, bytes] = {}
        self._alike: list[int] = []
        self._seen: list[str] = []
        self._in_this_step: list[str] = []
        self._hooks = contextlib.ExitStack()
        self._steps, self._reseeded, self._warned = 0, False, False

    def after_step(self, model: nn.Module) -> None:
        if self._state.joined and not self._reseeded:
            self._reseeded = True
            torch.manual_seed(self._me)
            np.random.seed(self._me % 2**32)
            random.seed(self._me)
        self._steps += 1
        if self._steps == 1:
            self._watch(model)
        elif self._steps <= 1 + _COMPARED:
            self._seen += self._in_this_step
            self._in_this_step.clear()
        if self._steps == 1 + _COMPARED:
            self.close()
            if len(set(self._seen)) > 1:  # A constant input, such as positions, shows nothing.
                self.on_batches(BatchDigest(self._me, records.digest(self._seen).encode()))
        if self._alike and not self._warned:
            self._warn()

    def _watch(self, model: nn.Module) -> None:
        """Hook the model and its first layer, since some trainers never call the model itself."""
        layers = (m for m in model.modules() if not any(m.children()) and list(m.parameters()))
        for module in {model, next(layers, model)}:
            if not isinstance(module, torch.jit.ScriptModule):
                _inputs[module] = self._in_this_step
                self._hooks.callback(_inputs.pop, module, None)
                hook = module.register_forward_pre_hook(_note_inputs, with_kwargs=True)
                self._hooks.enter_context(hook)

    def close(self) -> None:
        self._hooks.close()

    def on_link(self, session: Session) -> None:
        present = {int(each.id, 16) for each in self._state.mesh.members()}
        self._digests = {k: v for k, v in self._digests.items() if k in present}
        for member, digest in self._digests.items():
            self._state.send(session, BatchDigest(member, digest))

    def on_batches(self, message: BatchDigest, source: Session | None = None) -> None:
        if message.member not in self._digests:
            self._digests[message.member] = message.digest
            own = self._digests.get(self._me)
            self._alike = [k for k, v in self._digests.items() if v == own and k != self._me]
            for session in self._state.sessions.values():
                if session is not source:
                    self._state.send(session, message)

    def _warn(self) -> None:
        alike, self._alike = self._alike, []
        for member in self._state.mesh.members():
            if int(member.id, 16) in alike:
                self._warned = True
                warnings.warn(
                    f"this member and {self._state.mesh.describe(member.id)} began with the same "
                    "batches in the same order, "
                    "and while that lasts one of them adds nothing. Give each its own data, "
                    "or shuffle with a seed of its own, as in DataLoader(..., shuffle=True, "
                    "generator=torch.Generator().manual_seed(secrets.randbits(63)))",
                    stacklevel=1,
                )
                return

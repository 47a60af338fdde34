"""The member's weights, as the background thread may read and replace them."""

import torch
from torch import Tensor

from ...wire import records
from ..base import Table
from ..job import Job
from ..parameters.frozen import fingerprint
from ..parameters.vectors import Vectors
from . import weights

_THREAD_SAFE = "cpu", "cuda"  # torch may crash if two threads use MPS


class ModelView:
    """Reads the model where it lies, unless a copy stands in for it. Hold the station's lock.

    On a device that only one thread may use, each step leaves a copy in host memory. While the
    member relays, the rule works on a copy, since the user's own code may be using the model.

    Attributes:
        is_direct: whether any thread may read the model itself.
        has_frozen: whether the model has parameters that are not gossiped.
        relayed: the copy that the rule works on while the member relays, or None.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        tensors = job.tables()[0] | weights.buffers(job)
        self.is_direct = all(each.device.type in _THREAD_SAFE for each in tensors.values())
        self.has_frozen = len(job.tables()[0]) > len(job.vectors.names)
        self.relayed: Vectors | None = None
        self._relayed_row = torch.empty(0)
        self._received: Table = {}  # buffers and frozen parameters that came while it relayed
        self._on_host: dict[str, Table] = {}
        self._frozen_digest = b""
        self.refresh(frozen_too=True)

    def refresh(self, *, frozen_too: bool = False) -> None:
        """In the training thread, renew the copies in host memory, if the device calls for any."""
        if self.is_direct:
            return
        job = self._job
        self._on_host = {
            "trained": weights.as_table(job, job.vectors.copy()),
            "buffers": weights.copied(weights.buffers(job)),
            "iterates": weights.copied(job.base.iterates(weights.trained(job))),
            "changed frozen": weights.copied(job.changed_frozen()) if frozen_too else {},
        }
        table = weights.in_training(job, self._on_host["trained"] | self._on_host["iterates"])
        self._on_host["trained"] = {name: table[name] for name in self._on_host["trained"]}
        if frozen_too:
            self.frozen_digest(afresh=True)
            job.vectors.release()

    def trained(self) -> Table:
        if self.relayed:
            return weights.as_table(self._job, self._relayed_row)
        return weights.trained(self._job) if self.is_direct else self._on_host["trained"]

    def buffers(self) -> Table:
        own = weights.buffers(self._job) if self.is_direct else self._on_host["buffers"]
        return self._with_received(own)

    def frozen(self) -> Table:
        """Only the training thread may read these, unless `is_direct`."""
        return self._with_received(self._job.frozen()[0])

    def frozen_digest(self, *, afresh: bool) -> bytes:
        """Without `afresh` it may be out of date, but any thread may ask for it."""
        if afresh:
            table = sorted((name, fingerprint(tensor)) for name, tensor in self.frozen().items())
            self._frozen_digest = records.digest(table).encode()
        return self._frozen_digest

    def for_the_mean(self) -> Table:
        """Return all that can differ between members."""
        job, table = self._job, self.trained() | self.buffers()
        if self.relayed:
            return table
        if self.is_direct:
            return table | job.changed_frozen() | job.base.iterates(weights.trained(job))
        return table | self._on_host["changed frozen"] | self._on_host["iterates"]

    def take_over(self, row: Tensor, others: Table) -> None:
        """Unless the member relays, only the training thread may call it, and has to commit."""
        if self.relayed:
            self._relayed_row.copy_(row)
            self._received |= others
        else:
            weights.take_over(self._job, row, others)

    def start_relaying(self) -> None:
        job = self._job
        row = self._relayed_row = weights.flat(job, self.trained())
        self.relayed = Vectors(job.vectors.names, [job.vectors.shaped(row[0])], job.base, row)

    def stop_relaying(self) -> tuple[Tensor, Table]:
        """Return the copy, as `take_over` takes it."""
        copy = self._relayed_row, self._received
        self.relayed, self._relayed_row, self._received = None, torch.empty(0), {}
        return copy

    def _with_received(self, table: Table) -> Table:
        return {name: self._received.get(name, tensor) for name, tensor in table.items()}

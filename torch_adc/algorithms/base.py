"""The interface of an update rule."""

import warnings

from ..compressors import Compressor, RandomRounding
from ..errors import users_level
from ..settings import describe
from ..topology import Topology
from .nodes import Nodes


class Algorithm:
    """An update rule. It holds settings only: what changes in training lives in `Nodes`."""

    def default_compressor(self) -> Compressor:
        """The compressor to use if the user names none."""
        return RandomRounding()

    def check(self, compressor: Compressor) -> None:
        """Warn or raise ValueError if the rule is known to fail with this compressor."""

    def check_topology(self, topology: Topology) -> None:
        """Raise ValueError if the rule cannot work on this graph."""

    def before_update(self, nodes: Nodes) -> None:
        """Look at the parameters before the base optimizer's step. It must not change them."""

    def step(self, nodes: Nodes) -> None:
        """Gossip once. The base optimizer has just added its displacement u to `nodes.x`."""
        raise NotImplementedError(f"{type(self).__name__} must define step(nodes)")

    def __repr__(self) -> str:
        return describe(self)


def require_unbiased(algorithm: Algorithm, compressor: Compressor) -> None:
    if not compressor.unbiased:
        raise ValueError(
            f"{algorithm} needs an unbiased compressor, and {describe(compressor)} is biased: "
            "use RandomRounding, or CHOCO, which is made for biased ones"
        )


def prefer_absolute(algorithm: Algorithm, compressor: Compressor) -> None:
    if compressor.error_bound != "absolute":
        warnings.warn(
            f"{algorithm} may diverge with {describe(compressor)}, whose error grows with its "
            "input and so cancels the amplification: use RandomRounding, or CHOCO",
            stacklevel=users_level(),
        )

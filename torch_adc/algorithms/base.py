"""Defines the base class of all algorithms, and the checks on compressors that several share."""

import warnings

from ..compressors import Compressor, Identity, RandomRounding
from ..errors import users_level
from ..settings import describe
from ..topology import Topology
from .nodes import Nodes


class Algorithm:
    """The base class of algorithms, which decide what nodes send and how they combine it.

    A direct subclass is a *broadcast algorithm*: each node sends the same message to all its
    neighbours. It defines `step`. An instance holds settings only, and whatever changes during
    training belongs in `Nodes`.

    The built-in algorithms share a notation. x is a node's parameters, and u is the change that the
    base optimizer makes to them in step k. W is the topology's mixing matrix, and C is the
    compressor. x̂ is an *estimate*: the copy of a node's parameters that it and its neighbours
    build from its messages.
    """

    def default_compressor(self) -> Compressor:
        """Return the compressor to use if the user passes none."""
        return RandomRounding()

    def check(self, compressor: Compressor) -> None:
        """Warn, or raise ValueError, if the algorithm is known to fail with this compressor."""

    def check_topology(self, topology: Topology) -> None:
        """Raise ValueError if the algorithm cannot work on this graph."""

    def before_update(self, nodes: Nodes) -> None:
        """Read the parameters before the base optimizer steps. This must not change them."""

    def step(self, nodes: Nodes) -> None:
        """Communicate once. The base optimizer has just added its update u to `nodes.x`."""
        raise NotImplementedError(f"{type(self).__name__} must define step(nodes)")

    def __repr__(self) -> str:
        return describe(self)


class SelfCompressing(Algorithm):
    """The base class of algorithms that take no compressor."""

    def default_compressor(self) -> Compressor:
        return Identity()

    def check(self, compressor: Compressor) -> None:
        if type(compressor) is not Identity:
            raise ValueError(
                f"{type(self).__name__} does its own compression, and cannot use "
                f"compressor={describe(compressor)}: leave that out"
            )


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

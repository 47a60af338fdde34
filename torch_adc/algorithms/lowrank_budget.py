"""Divides LowRankADC's bytes among steps and tensors.

The budget buys ternary terms, which `kernels.terms` defines: outer products for a large tensor, and
planes for a tensor that can afford a symbol for every value.
"""

import functools
import math

import numpy as np
import torch

from ..kernels.runtime import Array
from ..kernels.tiles import Tiling, matrix_shape

_RING_BYTES = 8  # Two float32 models a step come to this many bytes for each value.
# A symbol is priced at this many bytes. The prices are high, so that a message seldom has to be
# shortened.
_SYMBOL_BYTES, _SPARSE_SYMBOL_BYTES = 1.35 / 8, 1 / 8
_HEADER_BYTES = 36  # A message that is nearly empty takes this many bytes.
_MOST_PLANES = 24  # A tensor gets at most this many planes. Each adds under a bit of precision.
# This sets the tensors' shares: 0 gives all matrices equal ranks, and 1 gives all values equal
# bits.
_SIZE_EXPONENT = 0.25
# A matrix that would get more products in a turn is cut into tiles, because each product costs
# passes over all of it.
_TILE_RANK = 20
_MIN_TILE_SIDE = 64  # A tile with a shorter side has too few directions to choose from.
_BURST = 2  # A node may spend this many times a turn's income at once. Older credit expires.


def _cuts(rows: float, columns: float, symbols: float) -> tuple[int, int]:
    """Return how many ways to cut a matrix's rows and columns, given its symbols in a turn.

    The cuts make the fewest and squarest tiles that each get about `_TILE_RANK` products.
    """
    if rows > columns:
        return _cuts(columns, rows, symbols)[::-1]
    factor_length = symbols / _TILE_RANK
    side = max(2 * rows * columns / factor_length, _MIN_TILE_SIDE)
    down = _near_divisor(rows, rows / side)
    across = min((factor_length - down * columns) / rows, columns / _MIN_TILE_SIDE)
    return down, _near_divisor(columns, across)


def _near_divisor(length: float, cuts: float) -> int:
    """Return an integer near `cuts` that divides `length`, or else the nearest positive integer.

    A divisor gives tiles of one shape, which are processed in one batch.
    """
    near = range(math.ceil(0.8 * cuts), math.floor(1.25 * cuts) + 1)
    fitting = [count for count in near if count > 0 and length % count == 0]
    return min(fitting, key=lambda count: abs(count - cuts), default=max(round(cuts), 1))


class Budget:
    """Decides how many terms each tensor gets in a turn.

    Every link has an account of bytes for each tensor, which buys terms as soon as it can pay for
    one.

    Attributes:
        per_step: the bytes that a node may send in a step.
        period: the fewest steps from one turn to the next that are worth a message.
        tiling: how the tensors are cut into tiles. It follows from the shapes and the ratio alone,
            so it is the same at all nodes.
    """

    def __init__(self, shapes: tuple[torch.Size, ...], ratio: float, precise: bool) -> None:
        rows, columns = np.array([matrix_shape(shape) for shape in shapes], np.float64).T
        sizes = rows * columns
        self.per_step = _RING_BYTES * float(sizes.sum()) / ratio
        self._overhead = _HEADER_BYTES + len(shapes) / 2
        symbol = _SYMBOL_BYTES if precise else _SPARSE_SYMBOL_BYTES
        product, plane = symbol * (rows + columns) + 1, _SYMBOL_BYTES * sizes + 1
        self._shares = product * (plane / product) ** _SIZE_EXPONENT
        self._shares /= self._shares.sum()
        in_a_turn = self._shares * self.per_step * (1 if precise else 2) / symbol
        cuts = list(map(_cuts, rows, columns, in_a_turn))
        self.tiling = Tiling(shapes, cuts)
        self._plane = _SYMBOL_BYTES * sizes + self.tiling.tiles
        self._product = symbol * self.tiling.factor_lengths + self.tiling.tiles
        side = (np.stack([rows, columns], 1) // cuts).min(1)
        self._most_products = 3 * side // 4  # More products would be nearly dependent.
        # A longer message wastes less on its header, but waits longer for its turn.
        length = self._overhead + math.sqrt(self._overhead * self._plane.sum())
        self.period = math.ceil(length / self.per_step)

    def plan(self, accounts: Array, unassigned: Array, credit: Array, steps: int) -> Array:
        """Add the income of `steps` steps to the three balances in place, and spend it on terms.

        Returns each tensor's number of products or, as a negative number, its number of planes.

        Args:
            accounts: the bytes that the link has saved up for each tensor.
            unassigned: the node's bytes that are in no account.
            credit: all the bytes that the node has earned and not sent.
        """
        income = steps * self.per_step
        forfeit = max(unassigned[0] - (_BURST - 1) * income, 0)
        credit += income - forfeit
        unassigned += income - forfeit
        paid = self._shares * max(unassigned[0] - self._overhead, 0)
        paid = np.minimum(paid, (_MOST_PLANES + 1) * self._plane - accounts)
        accounts += paid
        planes = np.minimum(accounts // self._plane, _MOST_PLANES)
        products = np.where(planes, 0, np.minimum(accounts // self._product, self._most_products))
        price = planes * self._plane + products * self._product
        accounts -= price
        unassigned += price.sum() - paid.sum()  # The caller subtracts the message's real cost.
        counts: Array = (products - planes).astype(np.int64)
        return counts


cached_budget = functools.lru_cache(8)(Budget)

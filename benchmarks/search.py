"""The hyperparameter search that tunes every method in the benchmarks."""

import math
from collections.abc import Callable

Hyperparameters = dict[str, float]

GRIDS: dict[str, list[float]] = {
    "lr": [0.001, 0.0015, 0.002, 0.003, 0.004, 0.006, 0.0085, 0.012, 0.017, 0.024, 0.034, 0.048],
    "outer_lr": [0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.3, 1.6, 2.0],
    "momentum": [0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9],
    "local_steps": [2, 3, 4, 6, 8, 12, 20, 30, 50],
    "exchanges": [1, 2, 3, 4, 6, 8, 12, 20, 30, 50],
    "error_decay": [0.8, 0.9, 0.95, 0.98, 1.0],
    "overlap": [0, 0.25, 0.5, 0.75],
    "rank": [1, 2, 4, 8, 16, 32, 64],
    "density": [0.002, 0.004, 0.008, 0.015, 0.03, 0.06, 0.12, 0.25],
    "coarseness": [0.3, 0.6, 1, 2, 3, 5, 8, 12],
    "ratio": [300, 500, 700, 1000, 1500, 2000, 3000, 4500, 7000],
    "delay": [0, 1, 2, 3, 4, 6, 8, 12],
}


def coordinate_descent(
    start: Hyperparameters, cost: Callable[[Hyperparameters], float]
) -> Hyperparameters:
    """Move each hyperparameter in turn along its grid, for as long as the cost falls."""
    best = start
    for name in start:
        grid = GRIDS[name]
        for direction in 1, -1:
            while 0 <= (index := grid.index(best[name]) + direction) < len(grid):
                if cost(best) <= cost(candidate := best | {name: grid[index]}):
                    break
                best = candidate
    return best


def first_nonpositive(guess: float, last: int, function: Callable[[int], float]) -> int | None:
    """Return the first integer from 0 to `last` at which a decreasing function is at most 0.

    Return None if there is none. The search starts at `guess`, and needs the fewest calls if the
    function's slope is about −1.
    """
    low, high = -1, last + 1
    while high - low > 1:
        index = math.ceil(min(max(guess, low + 1), high - 1))
        guess = index + (value := function(index))
        low, high = (index, high) if value > 0 else (low, index)
    return high if high <= last else None

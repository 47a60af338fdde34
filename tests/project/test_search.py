"""Tests of the hyperparameter search that tunes every method in the benchmarks."""

import math

import pytest

from benchmarks.search import coordinate_descent, first_nonpositive


def test_each_hyperparameter_moves_in_either_direction_until_the_cost_rises():
    def cost(values):
        return abs(math.log(values["lr"] / 0.002)) + abs(values["rank"] - 1000)

    assert coordinate_descent({"lr": 0.012, "rank": 2}, cost) == {"lr": 0.002, "rank": 64}


@pytest.mark.parametrize("slope", [0.01, 0.7, 1, 30])
@pytest.mark.parametrize("start", [-5, 17.5, 99])
@pytest.mark.parametrize(("root", "first"), [(-3, 0), (20, 20), (20.2, 21), (40, 40), (40.1, None)])
def test_the_first_nonpositive_index_is_found_for_any_slope_and_start(slope, start, root, first):
    calls = []

    def function(index):
        calls.append(index)
        return slope * (root - index)

    assert first_nonpositive(start, 40, function) == first
    assert len(calls) == len(set(calls)) and (slope != 1 or len(calls) <= 3)

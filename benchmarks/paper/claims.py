"""Measure the convergence rates that the paper proves, on its four-node problem."""

import numpy as np
from torch import Tensor

from torch_adc import Topology
from torch_adc.algorithms import ADC, DGD

from .figures import RATE
from .problems import FOUR_NODES, Recorder, solve
from .tables import Row

STEPS = 5000


def exponent(series: Tensor, start: int = 1000) -> float:
    """Fit c·k^p to the series from step `start` on, and return p."""
    steps = np.arange(start, len(series) + 1)
    return float(np.polyfit(np.log(steps), series[start - 1 :].log(), 1)[0])


def constant_steps() -> list[Row]:
    rows, gap = [], Topology(FOUR_NODES.topology, 4).spectral_gap
    for rate in 0.0025, 0.005, 0.01, 0.02:
        trace = solve(FOUR_NODES, STEPS, rate)
        largest = FOUR_NODES.gradients(trace.x[-1]).norm(dim=0).mean()
        dgd_traces = [solve(FOUR_NODES, STEPS // 2, rate, 0, DGD(t), trials=1) for t in (1, 3, 5)]
        errors = trace.consensus_error()[-1], rate * largest / gap
        squares = (each.gradient()[-1].square().mean() for each in (trace, *dgd_traces))
        rows.append([rate, *map(float, (*errors, *squares))])
    return rows


def diminishing_steps() -> list[Row]:
    rows = []
    for eta, gamma in (0.5, 0.6), (0.5, 1.0), (0.75, 1.0), (1.0, 0.6):
        trace = solve(FOUR_NODES, STEPS, 0.1, eta, ADC(gamma))
        measured = exponent(trace.consensus_error()), exponent(trace.gradient().square().mean(1))
        rows.append([eta, gamma, measured[0], -min(eta, gamma), measured[1], eta - 1])
    return rows


def exponents() -> list[Row]:
    exact, rows = solve(FOUR_NODES, STEPS, RATE, 0, DGD()), []
    for gamma in 0.6, 0.8, 1.0, 1.2, 1.5, 2.0:
        trace = solve(FOUR_NODES, STEPS, RATE, 0, ADC(gamma), recorder := Recorder())
        sent, distance = recorder.largest(4), (trace.x - exact.x).norm(dim=1).mean(1)
        gradient = trace.gradient().mean(1)
        rows.append(
            [
                gamma,
                *_at_steps_100_and_1000(gradient),
                exponent(distance),
                float(sent.max()),
                exponent(sent),
            ]
        )
    rows.append(["DGD", *_at_steps_100_and_1000(exact.gradient().mean(1)), None, None, None])
    return rows


def _at_steps_100_and_1000(series: Tensor) -> list[float]:
    return [float(series[k - 1]) for k in (100, 1000)]

"""Draw the paper's figures. Each function returns one figure and the rows of its table."""

from typing import Any

import torch

from torch_adc.algorithms import ADC, DGD, ECD, QDGD, NaiveCompressedDGD

from .. import report
from .problems import FOUR_NODES, TWO_NODES, Recorder, ring, solve
from .tables import Row

RATE = 0.01  # The paper gives no step size, and every method diverges at 0.05.
STEPS = 1000
K = torch.arange(1, STEPS + 1)


def counter_example() -> tuple[Any, list[Row]]:
    figure, panels = report.panels(1, 2)
    rows = []
    for axes, eta, title in zip(panels, (0, 0.5), ("α = 0.001", "α = 0.001 / √k"), strict=True):
        rows.append([title])
        for name, algorithm in (
            ("Direct compression", NaiveCompressedDGD()),
            ("ADC", ADC()),
            ("DGD", DGD()),
        ):
            trace = solve(TWO_NODES, STEPS, 0.001, eta, algorithm)
            axes.semilogy(K, trace.gradient().mean(1), label=name)
            rows[-1].append(float(trace.gradient()[-1].mean()))
        axes.set(
            title=f"Two nodes, {title}", xlabel="step", ylabel="|gradient|, mean of 100 trials"
        )
        axes.legend()
    return figure, rows


def comparison() -> tuple[Any, list[Row]]:
    methods = {
        "DGD": (DGD(), RATE, 0),
        "DGD³": (DGD(3), RATE, 0),
        "DGD⁵": (DGD(5), RATE, 0),
        "ADC": (ADC(), RATE, 0),
        "ADC, α / √k": (ADC(), RATE, 0.5),
        "DGD, α / √k": (DGD(), RATE, 0.5),
        "QDGD, ε = 0.03, α = 0.02": (QDGD(0.03), 0.03 * 2 * RATE, 0),
        "ECD": (ECD(), RATE, 0),
    }
    figure, (by_step, nominal, scalar, vector) = report.panels(2, 2)
    rows = []
    for name, (algorithm, rate, eta) in methods.items():
        trace, single = (solve(FOUR_NODES, STEPS, rate, eta, algorithm, trials=n) for n in (100, 1))
        gradient, exact = trace.gradient().mean(1), isinstance(algorithm, DGD)
        costs = {
            nominal: single.values * (8 if exact else 2),
            scalar: single.sent,
            vector: trace.sent / 100,
        }
        for axes, x in {by_step: K, **costs}.items():
            axes.loglog(x, gradient, "--" if eta else "-", label=name, linewidth=1.2)
        above = (gradient > 0.05).nonzero().max()
        spent = [float(x[above + 1]) if above < STEPS - 1 else None for x in costs.values()]
        rows.append([name, *(float(gradient[k - 1]) for k in (100, 250, 1000)), *spent])
    by_step.set(title="By iteration", xlabel="step", ylabel="|gradient|, mean of 100 trials")
    nominal.set(title="The paper's count: 2 against 8 bytes a value", xlabel="bytes")
    scalar.set(title="Real bytes, one value a message", xlabel="bytes", ylabel="|gradient|")
    vector.set(title="Real bytes, 100 values a message", xlabel="bytes a value")
    by_step.legend(fontsize=8, ncols=2, loc="lower left")
    return figure, rows


def amplification() -> tuple[Any, list[Row]]:
    figure, (objective, transmitted) = report.panels(1, 2)
    exact = solve(FOUR_NODES, STEPS, RATE, algorithm=DGD())
    best = (FOUR_NODES.a * (0.06 - FOUR_NODES.b) ** 2).sum()
    for gamma in 0.6, 0.8, 1.0, 1.2:
        trace = solve(FOUR_NODES, STEPS, RATE, 0, ADC(gamma), recorder := Recorder())
        objective.loglog(K, trace.objective() - best, label=f"γ = {gamma}")
        transmitted.semilogx(K, recorder.largest(4), linewidth=0.8)
    objective.loglog(K, exact.objective() - best, "k--", label="DGD")
    objective.set(title="Convergence, mean of 100 trials", xlabel="step", ylabel="f(x̄) − f*")
    transmitted.set(title="Largest transmitted value, mean of 100 trials", xlabel="step")
    objective.legend()
    return figure, []


def network_size() -> tuple[Any, list[Row]]:
    figure, (axes,) = report.panels(1, 1)
    rows = []
    for nodes in 3, 5, 10, 20:
        adc, dgd = (
            solve(ring(nodes), STEPS, RATE, 0, algorithm).gradient().mean(1)
            for algorithm in (ADC(), DGD())
        )
        (line,) = axes.loglog(K, adc, label=f"{nodes} nodes")
        axes.loglog(K, dgd, ":", color=line.get_color())
        rows.append([nodes, *map(float, (adc[99], adc[-1], dgd[-1]))])
    axes.set(
        title="Rings: ADC, with DGD dotted", xlabel="step", ylabel="|gradient|, mean of 100 trials"
    )
    axes.legend()
    return figure, rows

"""The methods that are compared, and where each hyperparameter search starts."""

from typing import Any, NamedTuple

from ..methods import PAPERS_ADC
from .training import WITH_MUON


class Experiment(NamedTuple):
    """One method on one job.

    Attributes:
        fixed: The settings that are not tuned, such as those that set its bytes or its delay.
        tunable: The starting values of the hyperparameters that are tuned.
        borrowed: Settings that were tuned for another experiment.
        seeds: The number of runs on test text.
    """

    job: str
    method: str
    fixed: dict[str, Any]
    tunable: dict[str, float]
    borrowed: dict[str, float] | None = None
    seeds: int = 3

    def __str__(self) -> str:
        fixed = (f"{key.replace('_', ' ')} {value}" for key, value in self.fixed.items())
        return ", ".join([self.method, *fixed])


def _sparseloco(job: str, ratio: int, lr: float, local_steps: int, outer_lr: float) -> Experiment:
    tunable = {"lr": lr, "outer_lr": outer_lr, "local_steps": local_steps, "error_decay": 0.95}
    return Experiment(job, "SparseLoCo", {"ratio": ratio}, tunable)


def _shared(job: str, lr: float, seeds: int = 3, muon: bool = False, **fixed: int) -> Experiment:
    """Nothing is tuned for SharedADC. `lr` is the rate that was tuned for all-reduce."""
    return Experiment(
        job, "SharedADC" + WITH_MUON * muon, {"ratio": 300} | fixed, {}, {"lr": lr}, seeds
    )


EXPERIMENTS = [
    Experiment("small", "All-reduce", {}, {"lr": 0.012}),
    Experiment("small", "All-reduce with Muon", {}, {"lr": 0.012}),
    *(Experiment("small", "PowerSGD", {"rank": rank}, {"lr": 0.012}) for rank in (4, 1)),
    Experiment(
        "small", "DiLoCo", {"local_steps": 30}, {"lr": 0.012, "outer_lr": 0.8, "momentum": 0.6}
    ),
    Experiment("small", "DGD", {}, {"lr": 0.024}),
    *(Experiment("small", name, {}, {"lr": 0.017}) for name in ("ADC", PAPERS_ADC, "LatticeADC")),
    _sparseloco("small", 300, 0.012, 4, 0.5),
    _sparseloco("small", 1000, 0.012, 12, 0.65),
    *(Experiment("small", "LowRankADC", {"ratio": ratio}, {"lr": 0.017}) for ratio in (300, 1000)),
    *(
        Experiment("small", "LowRankADC", {"ratio": 300, "delay": d}, {"lr": 0.017})
        for d in (0, 4, 16)
    ),
    _shared("small", 0.012),
    _shared("small", 0.012, ratio=1000),
    _shared("small", 0.012, delay=4),
    _shared("small", 0.017, seeds=2, muon=True),
    # These are not tuned, to show the effect of keeping a learning rate that was chosen for DDP.
    *(
        Experiment("small", name, {"lr": 0.004}, {})
        for name in ("All-reduce", PAPERS_ADC, "LowRankADC")
    ),
    Experiment("small", PAPERS_ADC, {"lr": 0.008}, {}),
    Experiment("sixteen", "All-reduce", {}, {"lr": 0.017}),
    Experiment("sixteen", "LowRankADC", {"ratio": 300, "topology": "torus"}, {"lr": 0.024}),
    Experiment("sixteen", "All-reduce with Muon", {}, {"lr": 0.012}),
    Experiment(
        "sixteen",
        "DiLoCo",
        {"local_steps": 30},
        {"momentum": 0.75, "outer_lr": 1.0, "lr": 0.017},
        seeds=1,
    ),
    Experiment(
        "sixteen",
        "SparseLoCo",
        {"ratio": 300},
        {"outer_lr": 0.5, "local_steps": 8, "lr": 0.017},
        {"error_decay": 0.95},
        1,
    ),
    _shared("sixteen", 0.017),
    _shared("sixteen", 0.017, delay=4),
    _shared("sixteen", 0.034, seeds=1, muon=True),
    Experiment("sixty-four", "All-reduce", {}, {"lr": 0.024}, seeds=1),
    # A run on 64 nodes takes ten minutes, so these have the settings that were tuned on 16.
    Experiment(
        "sixty-four",
        "DiLoCo",
        {"local_steps": 30},
        {},
        {"momentum": 0.75, "outer_lr": 1.0, "lr": 0.024},
        1,
    ),
    Experiment(
        "sixty-four",
        "SparseLoCo",
        {"ratio": 300},
        {},
        {"outer_lr": 0.4, "local_steps": 8, "lr": 0.024, "error_decay": 0.95},
        1,
    ),
    _shared("sixty-four", 0.024, seeds=1),
    Experiment("million", "All-reduce", {}, {"lr": 0.004}),
    _sparseloco("million", 1000, 0.006, 8, 0.5),
    Experiment("million", "LowRankADC", {"ratio": 1000}, {"lr": 0.003}),
    _shared("million", 0.003, ratio=1000),
]

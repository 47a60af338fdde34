"""What is compared, and where the search for each one's settings begins."""

from typing import Any, NamedTuple

from ..methods import PAPERS_ADC


class Entry(NamedTuple):
    """`fixed` sets its bytes or its delay, and `dials` are tuned."""

    job: str
    method: str
    fixed: dict[str, Any]
    dials: dict[str, float]

    def __str__(self) -> str:
        fixed = (f"{key.replace('_', ' ')} {value}" for key, value in self.fixed.items())
        return ", ".join([self.method, *fixed])


def _sparseloco(job: str, ratio: int, lr: float, local_steps: int, outer_lr: float) -> Entry:
    dials = {"lr": lr, "outer_lr": outer_lr, "local_steps": local_steps, "error_decay": 0.95}
    return Entry(job, "SparseLoCo", {"ratio": ratio}, dials)


ENTRIES = [
    Entry("small", "All-reduce", {}, {"lr": 0.012}),
    *(Entry("small", "PowerSGD", {"rank": rank}, {"lr": 0.012}) for rank in (4, 1)),
    Entry("small", "DiLoCo", {"local_steps": 30}, {"lr": 0.012, "outer_lr": 0.8, "momentum": 0.6}),
    Entry("small", "DGD", {}, {"lr": 0.024}),
    *(Entry("small", rule, {}, {"lr": 0.017}) for rule in ("ADC", PAPERS_ADC, "LatticeADC")),
    _sparseloco("small", 300, 0.012, 4, 0.5),
    _sparseloco("small", 1000, 0.012, 12, 0.65),
    *(Entry("small", "LowRankADC", {"ratio": ratio}, {"lr": 0.017}) for ratio in (300, 1000)),
    *(Entry("small", "LowRankADC", {"ratio": 300, "delay": d}, {"lr": 0.017}) for d in (0, 4, 16)),
    # What becomes of a rate that was chosen for DDP:
    *(Entry("small", name, {"lr": 0.004}, {}) for name in ("All-reduce", PAPERS_ADC, "LowRankADC")),
    Entry("small", PAPERS_ADC, {"lr": 0.008}, {}),
    Entry("sixteen", "All-reduce", {}, {"lr": 0.017}),
    Entry("sixteen", "LowRankADC", {"ratio": 300, "topology": "torus"}, {"lr": 0.024}),
    Entry("million", "All-reduce", {}, {"lr": 0.004}),
    _sparseloco("million", 1000, 0.006, 8, 0.5),
    Entry("million", "LowRankADC", {"ratio": 1000}, {"lr": 0.003}),
]

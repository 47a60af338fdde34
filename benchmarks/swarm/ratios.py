"""Compare `ratio="auto"` with fixed ratios: `python -m benchmarks.swarm.ratios`.

Two members on test hosts train the GPT of 920,000 parameters for a fixed time, so that a ratio pays
for its CPU time as well as for its bytes.
"""

from functools import partial

from .. import report
from ..store import Record, ResultStore, mean
from . import scenarios
from .cluster import Cluster
from .member import MemberConfig

SECONDS, SEEDS = 60, (1, 2)
# These are the fixed ratios around the best one for each rate in Mbit/s.
RATIOS = {1: (2000, 3000, 4500), 10: (600, 1000, 2000, 3000), 100: (600, 1000, 2000, 3000)}


def _two_members(cluster: Cluster) -> None:
    cluster.start(cluster.prepare({"node": 0}, {"node": 1, "peers": [0], "listens": False}))


def run(rate: int, ratio: float | str, seed: int, tuning: bool = False) -> Record:
    config = MemberConfig("SharedADC", ratio, 2, 3e-3, 192, seed, tuning, seconds=SECONDS)
    return scenarios.run(scenarios.Scenario(_two_members, f"{rate}mbit"), config)


def _results(rate: int, ratio: float | str, measure: bool = False) -> list[Record]:
    store = ResultStore("auto_ratio", measure)
    keys = ({"rate": rate, "ratio": ratio, "seed": seed} for seed in SEEDS)
    return [store.get_or_run(key, partial(run, **key)) for key in keys]


def tables() -> dict[str, str]:
    rows = []
    for rate, fixed in RATIOS.items():
        best = min(mean(_results(rate, ratio), "loss") for ratio in fixed)
        for ratio in *fixed, "auto":
            results = _results(rate, ratio)
            loss, used = mean(results, "loss"), mean(results, "all bytes") / SECONDS / rate / 125e3
            cells = f"{mean(results, 'swarm step'):,.0f}", f"{used:.0%}", f"{loss:.3f}"
            rows.append([rate, ratio, *cells, report.percent_above(loss, best)])
    header = ["Mbit/s", "Ratio", "Steps", "Uplink used", "Loss", "Above the best fixed ratio"]
    return {"auto ratio": report.table(header, rows)}


if __name__ == "__main__":
    for rate, fixed in RATIOS.items():
        for ratio in "auto", *fixed:
            _results(rate, ratio, measure=True)
    report.show(*tables().values())

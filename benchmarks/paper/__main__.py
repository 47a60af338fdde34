"""Draw the ADC-DGD paper's experiments and measure its claims: `python -m benchmarks.paper`."""

import torch

from .. import report
from . import claims, figures
from .tables import STORE, Row, tables


def _store_rows(name: str, rows: list[Row]) -> None:
    STORE.replace([{"row": row} for row in rows], table=name.replace("_", " "))


torch.set_num_threads(1)
for draw in (
    figures.counter_example,
    figures.comparison,
    figures.amplification,
    figures.network_size,
):
    figure, rows = draw()
    report.save(figure, report.IMAGES / f"paper_{draw.__name__}.png")
    _store_rows(draw.__name__, rows)
for measure in claims.constant_steps, claims.diminishing_steps, claims.exponents:
    _store_rows(measure.__name__, measure())
report.show(*tables().values())

"""Measure what more nodes gain in fine-tuning distilgpt2: `python -m benchmarks.fine_tuning`.

It makes the runs that `runs/fine_tuning.jsonl` lacks. All methods use the same learning rate.
"""

import argparse
import re
from functools import partial

from . import methods, report
from .jobs import pretrained
from .store import Record, ResultStore, mean

JOBS = {"Whole, 2 nodes": pretrained.whole, "LoRA, 4 nodes": pretrained.lora}
SEEDS = {"Whole, 2 nodes": [1], "LoRA, 4 nodes": [1]}
METHODS = ["One machine", "All-reduce", "SharedADC(300)"]


def result(job: str, method: str, seed: int, measure: bool = False) -> Record:
    return ResultStore("fine_tuning", measure).get_or_run(
        {"job": job, "method": method, "seed": seed},
        lambda: methods.train_in_one_process(JOBS[job](), method, seed),
    )


def tables() -> dict[str, str]:
    rows = []
    for job, seeds in SEEDS.items():
        runs = [[result(job, method, seed) for seed in seeds] for method in METHODS]
        alone, pooled, ours = losses = [mean(records, "loss") for records in runs]
        gain = f"{(alone - ours) / (alone - pooled):.0%}"
        saving = report.format_ratio(mean(runs[1], "bytes") / mean(runs[2], "bytes"))
        rows.append([job, len(seeds), *(f"{loss:.3f}" for loss in losses), gain, saving])
    header = ["distilgpt2", "Seeds", *METHODS, "Share of all-reduce's gain", report.SAVING]
    return {"fine-tuning": report.table(header, rows)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help='a regular expression for "job: method"')
    only = parser.parse_args().only
    methods.run_in_parallel(
        [
            partial(result, job, method, seed, measure=True)
            for job, seeds in SEEDS.items()
            for method in METHODS
            for seed in seeds
            if re.search(only, f"{job}: {method}")
        ]
    )

"""The training jobs that every method is measured on.

``JOBS[name]()`` trains on all the training data and is scored on the test split.
``JOBS[name](tuning=True)`` holds a validation split out of the training data and is scored on
that. Choose settings with the second, and report figures with the first::

    job = JOBS["reference"](tuning=True)
    model = job.model(seed=0)
    optimizer = job.optimizer(model.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, job.schedule)
    for batches in job.batches(seed=0):  # There is one (inputs, targets) pair per node.
        ...
    print(job.evaluate(model))
"""

from collections.abc import Callable

from .images import cnn, finetune, label_sorted, label_sorted_adamw, reference
from .job import Job, Score, Split
from .text import transformer

__all__ = ["JOBS", "Job", "Score", "Split"]

JOBS: dict[str, Callable[..., Job]] = {
    "reference": reference,
    "sorted": label_sorted,
    "sorted-adamw": label_sorted_adamw,
    "cnn": cnn,
    "transformer": transformer,
    "finetune": finetune,
}

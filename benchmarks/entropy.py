"""Compare message sizes with the entropy of their symbols: `python -m benchmarks.entropy`."""

import numpy as np
import torch

from torch_adc.wire import messages

from . import report
from .jobs import JOBS
from .methods import METHODS, PAPERS_ADC


def main() -> None:
    torch.set_num_threads(1)
    job, rows = JOBS["reference"](), []
    for method in PAPERS_ADC, "LatticeADC":
        sent = entropy = 0.0
        with METHODS[method](job, 0) as trainer:
            for step, batches in enumerate(job.batches(0), 1):
                trainer.step(batches)
                if step % 20 == 10:
                    node = step // 20 % job.nodes
                    record = trainer.optimizer.state_dict()["nodes"][node]
                    message, size = record["message"].numpy().tobytes(), len(record["estimate"])
                    symbols = messages.decode(message, size, node, step).dense(size)
                    counts = np.unique(symbols, return_counts=True)[1]
                    sent += len(message)
                    entropy -= (counts * np.log2(counts / size)).sum() / 8
        rows.append([method, f"{sent / entropy:.3f}"])
    report.show(report.table(["Algorithm", "Message size / entropy"], rows))


if __name__ == "__main__":
    main()

"""Sensors agree on when a signal changed, although few of them could tell alone.

Each sensor sees its own noisy copy of a simulated signal whose mean jumps once. It computes the
cumulative sum (CUSUM) curve c_i of its copy, which peaks near the jump. The sensors then minimise
Σ_i ‖x − c_i‖² together, which gives each of them the mean curve and so a better estimate of the
change point. No sensor ever sends its raw data.
"""

import networkx
import torch
from torch import nn

import torch_adc

SENSORS, LENGTH, CHANGE = 25, 200, 120


def main() -> None:
    torch.manual_seed(0)
    series = torch.randn(SENSORS, LENGTH) + 0.4 * (torch.arange(LENGTH) >= CHANGE)
    curves = (series - series.mean(1, keepdim=True)).cumsum(1)

    sensors = torch_adc.replicate(nn.ParameterDict({"curve": torch.zeros(LENGTH)}), SENSORS)
    base = torch.optim.SGD(sensors.parameters(), lr=0.2)
    grid = networkx.grid_2d_graph(5, 5)
    optimizer = torch_adc.DecentralizedOptimizer(sensors, base, topology=grid)
    scheduler = torch_adc.DiminishingLR(optimizer, eta=0.75)
    for _ in range(500):
        optimizer.zero_grad()
        for sensor, curve in zip(sensors, curves, strict=True):
            (sensor["curve"] - curve).square().sum().backward()
        optimizer.step()
        scheduler.step()

    def change_points(rows: torch.Tensor) -> list[int]:
        """Return the distinct times at which the curves in `rows` peak."""
        return sorted(set((rows.abs().argmax(1) + 1).tolist()))

    print(f"True change: {CHANGE}")
    print(f"Each sensor alone: {change_points(curves)}")
    print(f"All data in one place: {change_points(curves.mean(0, keepdim=True))}")
    print(f"After gossip: {change_points(torch.stack([sensor['curve'] for sensor in sensors]))}")
    print(f"Compression: {optimizer.stats().compression_ratio:.1f}x")


if __name__ == "__main__":
    main()

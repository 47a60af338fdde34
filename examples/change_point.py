"""Sensors agree on when a signal changed, although few of them could tell alone.

Each sensor has a noisy, simulated series and its CUSUM curve c_i. Minimising Σ_i ‖x − c_i‖² gives
every node the mean curve, whose peak is the change point. No series leaves its sensor.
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
    field = networkx.grid_2d_graph(5, 5)
    optimizer = torch_adc.DecentralizedOptimizer(sensors, base, topology=field)
    scheduler = torch_adc.DiminishingLR(optimizer, eta=0.75)
    for _ in range(500):
        optimizer.zero_grad()
        for sensor, own in zip(sensors, curves, strict=True):
            (sensor["curve"] - own).square().sum().backward()
        optimizer.step()
        scheduler.step()

    def changes(rows: torch.Tensor) -> list[int]:
        return sorted(set((rows.abs().argmax(1) + 1).tolist()))

    print(f"True change: {CHANGE}")
    print(f"Each sensor alone: {changes(curves)}")
    print(f"All data in one place: {changes(curves.mean(0, keepdim=True))}")
    print(f"After gossip: {changes(torch.stack([sensor['curve'] for sensor in sensors]))}")
    print(f"Compression: {optimizer.stats().compression_ratio:.1f}x")


if __name__ == "__main__":
    main()
